//! Requests from outside. Only the gateway's own CPU time counts, and not that of the pod behind it.

use bowline::translate::store::object::GATEWAY_NAME_LABEL;
use bowline_test_support::openssl::Openssl;
use bowline_test_support::space::{IDLE, Space, bare};
use bowline_test_support::{gateway, secret, service};
use jiff::Timestamp;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use serde_json::json;

use crate::measure::{Load, Setup, in_turn, side_by_side};
use crate::peers;
use crate::pods::{self, server, tools, with_envoy};

const TOKENS: usize = 10_000;
const PLAIN: Load = Load::Fixed("x-tenant: a");

/// Makes `wrk` end with a line of JSON: failures, requests, and two percentiles.
const REPORT_SCRIPT: &str = r#"
function done(summary, latency)
  local errors = summary.errors
  local failures = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  io.write(string.format("[%d, %d, %d, %d]\n",
    failures, summary.requests, latency:percentile(50), latency:percentile(99)))
end
"#;
/// Makes `wrk` pause before each request, and give it a random token.
const TOKENS_SCRIPT: &str = r#"
local requests = {}
function init()
  math.randomseed(os.time())
  for token in io.lines("/tmp/tokens") do
    table.insert(requests, wrk.format(nil, nil, {authorization = "Bearer " .. token}))
  end
end
function delay() return 9 end
function request() return requests[math.random(#requests)] end
"#;

pub async fn run(space: &Space, openssl: &Openssl) {
    let pem = openssl.run("genrsa -traditional 2048", "").await;
    let der = PrivateKeyDer::from_pem_slice(pem.as_bytes()).unwrap();
    let key = EncodingKey::from_rsa_der(der.secret_der());
    let jwks = json!({"keys": [Jwk::from_encoding_key(&key, Algorithm::RS256).unwrap()]});
    let tokens = sign_tokens(&key);
    for some in tokens.chunks(200) {
        append_to_file(space, "tokens", &some.join("\n")).await;
    }
    append_to_file(space, "report.lua", REPORT_SCRIPT).await;
    append_to_file(
        space,
        "tokens.lua",
        &format!("{REPORT_SCRIPT}{TOKENS_SCRIPT}"),
    )
    .await;

    let keys = secret("jwks", json!({"jwks.json": jwks.to_string()}));
    space.apply(&keys.replace("shop", &space.namespace)).await;
    let auth = "auth: {jwt: {issuer: bench, jwksSecretName: jwks}}";
    let open = start_bowline(space, "A gateway", "open", "").await;
    let guarded = start_bowline(space, "A gateway with a JWT", "guarded", auth).await;

    let http = peers::http;
    let ip = pods::start_bare_server(space, openssl, server("backend"), http(vec![])).await;
    let envoy = |name, manager| {
        let command = peers::calling_envoy(openssl, 8080, manager, &ip);
        with_envoy(tools(name, IDLE), &command)
    };
    let jwt = || http(vec![peers::jwt_authn(&jwks)]);
    let others = [
        envoy("envoy", http(vec![])),
        envoy("envoy-log", peers::with_access_log(http(vec![]))),
        envoy("jwt", jwt()),
        envoy("jwt-log", peers::with_access_log(jwt())),
        bare(tools("nginx", &peers::nginx(openssl, &ip))),
        bare(tools("haproxy", &peers::haproxy(openssl, &ip))),
    ];
    space.start(&others).await;

    let envoy = peer(space, "bare Envoy", "envoy", 1, "envoy").await;
    let with_log = peer(space, "Envoy with a log", "envoy-log", 1, "envoy").await;
    let with_jwt = peer(space, "Envoy with jwt_authn", "jwt", 1, "envoy").await;
    let with_both = peer(space, "Envoy with both", "jwt-log", 1, "envoy").await;
    let nginx = peer(space, "nginx", "nginx", 0, "nginx").await;
    let haproxy = peer(space, "HAProxy", "haproxy", 0, "haproxy").await;

    side_by_side(space, PLAIN, &open, &envoy).await;
    side_by_side(space, PLAIN, &open, &with_log).await;
    let header = format!("authorization: Bearer {}", tokens[0]);
    side_by_side(space, Load::Fixed(&header), &guarded, &with_jwt).await;
    side_by_side(space, Load::Fixed(&header), &guarded, &with_both).await;
    print!("With {TOKENS} tokens. ");
    side_by_side(space, Load::ManyTokens, &guarded, &with_jwt).await;

    let all = [&open, &envoy, &nginx, &haproxy];
    println!("At a fixed rate, in turn");
    in_turn(space, PLAIN, &all).await;
    println!("At the highest rate, in turn");
    in_turn(space, Load::Saturating, &all).await;
}

fn sign_tokens(key: &EncodingKey) -> Vec<String> {
    let expires = Timestamp::now().as_second() + 3600;
    let mut tokens = Vec::new();
    for number in 0..TOKENS {
        let claims = json!({"iss": "bench", "sub": format!("user-{number}"), "exp": expires});
        tokens.push(jsonwebtoken::encode(&Header::new(Algorithm::RS256), &claims, key).unwrap());
    }
    tokens
}

/// Adds lines to a file in `/tmp` of the pod that calls the gateways. They go as an argument,
/// because `kubectl exec` may cut off a long input.
async fn append_to_file(space: &Space, name: &str, lines: &str) {
    let script = format!("echo '{lines}' >>/tmp/{name}");
    space.exec("outside", &script).await;
}

/// Starts a service with a gateway of its own, and returns one replica of that gateway.
async fn start_bowline(space: &Space, name: &'static str, app: &str, guards: &str) -> Setup {
    let expose = format!("expose: {{gateway: {{name: {app}}}, {guards}}}");
    space
        .declare(&(gateway(app, 8080) + &service(app, &expose)))
        .await;
    space.start(&[server(app)]).await;
    space.rolled_out(&format!("deployment/{app}-bowline")).await;

    let replicas = space
        .get(&format!("pods -l {GATEWAY_NAME_LABEL}={app}"))
        .await;
    let pod = replicas["items"][0]["metadata"]["name"].as_str().unwrap();
    let mut setup = peer(space, name, pod, 0, "envoy").await;
    setup
        .processes
        .push(pods::process(space, pod, 0, "bowline").await);
    setup
}

async fn peer(
    space: &Space,
    name: &'static str,
    pod: &str,
    container: usize,
    program: &str,
) -> Setup {
    let [ip, _] = space.ips(pod).await;
    Setup {
        name,
        caller: "outside",
        host: format!("{ip}:8080"),
        processes: vec![pods::process(space, pod, container, program).await],
    }
}

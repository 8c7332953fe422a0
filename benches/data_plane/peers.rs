//! The hand-written configurations of the proxies that Bowline is compared with. They do mTLS, and
//! otherwise keep their defaults.

use bowline_test_support::openssl::Openssl;
use serde_json::{Value, json};

/// An extension of Envoy. `type_name` is what follows `envoy.extensions.`.
fn extension(name: &str, type_name: &str, mut config: Value) -> Value {
    config["@type"] = format!("type.googleapis.com/envoy.extensions.{type_name}").into();
    json!({"name": name, "typed_config": config})
}

/// `side` is `Upstream` or `Downstream`.
fn tls_socket(openssl: &Openssl, side: &str) -> Value {
    let file = |name| json!({"inline_string": openssl.read(name)});
    let mut tls = json!({"common_tls_context": {
        "tls_params": {
            "tls_minimum_protocol_version": "TLSv1_3",
            "tls_maximum_protocol_version": "TLSv1_3",
        },
        "tls_certificates": [
            {"certificate_chain": file("server.crt"), "private_key": file("server.key")},
        ],
        "validation_context": {"trusted_ca": file("ca.crt")},
    }});
    if side == "Downstream" {
        tls["require_client_certificate"] = true.into();
    }
    extension(
        "tls",
        &format!("transport_sockets.tls.v3.{side}TlsContext"),
        tls,
    )
}

/// An HTTP connection manager that sends all requests on, after these filters.
pub fn http(mut filters: Vec<Value>) -> Value {
    filters.push(extension(
        "router",
        "filters.http.router.v3.Router",
        json!({}),
    ));
    let route = json!({"match": {"prefix": "/"}, "route": {"cluster": "next"}});
    let manager = json!({
        "stat_prefix": "bare",
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [route]}]},
        "http_filters": filters,
    });
    let type_name = "filters.network.http_connection_manager.v3.HttpConnectionManager";
    extension("http", type_name, manager)
}

/// Gives a connection manager an access log like the one that Bowline's gateways have by default.
pub fn with_access_log(mut http: Value) -> Value {
    let fields = json!({
        "time": "%START_TIME%", "request_id": "%REQ(x-request-id)%", "trace": "%REQ(traceparent)%",
        "caller": "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%", "client": "%REQ(x-client)%",
        "method": "%REQ(:method)%", "host": "%REQ(:authority)%", "path": "%PATH(NQ)%",
        "version": "%RESP(api-version)%", "status": "%RESPONSE_CODE%", "direction": "edge",
        "grpc_status": "%GRPC_STATUS(NUMBER)%", "reason": "%RESPONSE_FLAGS%",
        "details": "%RESPONSE_CODE_DETAILS%", "duration_ms": "%DURATION%",
        "upstream": "%UPSTREAM_CLUSTER%", "upstream_host": "%UPSTREAM_HOST%",
    });
    let format = json!({"log_format": {"json_format": fields}});
    let log = extension("json", "access_loggers.stream.v3.StdoutAccessLog", format);
    http["typed_config"]["access_log"] = json!([log]);
    http
}

pub fn tcp() -> Value {
    let proxy = json!({"stat_prefix": "bare", "cluster": "next"});
    extension("tcp", "filters.network.tcp_proxy.v3.TcpProxy", proxy)
}

/// Envoy's own check of tokens. Each worker's cache has room for all of the benchmark's tokens, and
/// the token goes on to the application, as it does through Bowline.
pub fn jwt_authn(jwks: &Value) -> Value {
    let provider = json!({
        "issuer": "bench",
        "local_jwks": {"inline_string": jwks.to_string()},
        "jwt_cache_config": {"jwt_cache_size": 16_384},
        "forward": true,
    });
    let rule = json!({"match": {"prefix": "/"}, "requires": {"provider_name": "bench"}});
    let config = json!({"providers": {"bench": provider}, "rules": [rule]});
    extension("jwt", "filters.http.jwt_authn.v3.JwtAuthentication", config)
}

fn address(host: &str, port: u16) -> Value {
    json!({"socket_address": {"address": host, "port_value": port}})
}

/// An Envoy with one listener and one cluster.
fn envoy(port: u16, chain: &Value, next: &Value, mut cluster: Value) -> Vec<String> {
    let endpoints = json!([{"lb_endpoints": [{"endpoint": {"address": next}}]}]);
    cluster["name"] = "next".into();
    cluster["load_assignment"] = json!({"cluster_name": "next", "endpoints": endpoints});

    let listener = json!({"address": address("0.0.0.0", port), "filter_chains": [chain]});
    let config = json!({"static_resources": {"listeners": [listener], "clusters": [cluster]}});
    let flags = "envoy --concurrency 2 --disable-hot-restart --log-level warn --config-yaml";
    let mut command: Vec<String> = flags.split(' ').map(String::from).collect();
    command.push(config.to_string());
    command
}

/// The command of an Envoy that forwards from `port` over mTLS, with HTTP/2 if `filter` is HTTP.
pub fn calling_envoy(openssl: &Openssl, port: u16, filter: Value, server: &str) -> Vec<String> {
    let type_name = "upstreams.http.v3.HttpProtocolOptions";
    let http2 = json!({"explicit_http_config": {"http2_protocol_options": {}}});
    let options = extension("", type_name, http2)["typed_config"].take();
    let cluster = json!({
        "transport_socket": tls_socket(openssl, "Upstream"),
        "typed_extension_protocol_options": {format!("envoy.extensions.{type_name}"): options},
    });
    envoy(
        port,
        &json!({"filters": [filter]}),
        &address(server, 8080),
        cluster,
    )
}

/// The command of an Envoy that ends mTLS on `port`, and forwards to the application in its pod.
pub fn serving_envoy(openssl: &Openssl, port: u16, filter: Value) -> Vec<String> {
    let chain = json!({"transport_socket": tls_socket(openssl, "Downstream"), "filters": [filter]});
    envoy(port, &chain, &address("127.0.0.1", 8080), json!({}))
}

/// A script that writes the certificates and a configuration to `/tmp`, and then runs `command`.
fn script(openssl: &Openssl, config: &str, command: &str) -> String {
    let own = openssl.read("server.crt") + &openssl.read("server.key");
    let root = openssl.read("ca.crt");
    format!(
        "cd /tmp; echo '{own}' >own.pem; echo '{root}' >ca.pem; echo '{config}' >config; \
         exec {command}"
    )
}

/// Debian's nginx speaks only HTTP/1.1 to a backend.
pub fn nginx(openssl: &Openssl, server: &str) -> String {
    let mut folders = String::new();
    for kind in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"] {
        folders += &format!("{kind}_temp_path /tmp/{kind}; ");
    }
    let config = format!(
        "daemon off; master_process off; pid /tmp/pid; events {{}}
        http {{
          access_log off; keepalive_requests 1000000; {folders}
          upstream next {{ server {server}:8080; keepalive 100; keepalive_requests 1000000; }}
          server {{
            listen 8080;
            location / {{
              proxy_pass https://next; proxy_http_version 1.1; proxy_set_header Connection \"\";
              proxy_ssl_protocols TLSv1.3; proxy_ssl_name bare; proxy_ssl_verify on;
              proxy_ssl_certificate /tmp/own.pem; proxy_ssl_certificate_key /tmp/own.pem;
              proxy_ssl_trusted_certificate /tmp/ca.pem;
            }}
          }}
        }}"
    );
    script(openssl, &config, "nginx -e stderr -c /tmp/config")
}

pub fn haproxy(openssl: &Openssl, server: &str) -> String {
    let config = format!(
        "global
          maxconn 1000
        listen bench
          mode http
          timeout connect 5s
          timeout client 1h
          timeout server 1h
          http-reuse always
          bind :8080
          server next {server}:8080 ssl crt /tmp/own.pem ca-file /tmp/ca.pem proto h2"
    );
    script(openssl, &config, "haproxy -db -f /tmp/config")
}

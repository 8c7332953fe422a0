//! The pods of the set-ups. Callers run the load generators, and servers the echo application.

use bowline::model::{INBOUND_PORT, OUTBOUND_PORT};
use bowline::translate::pod::PROXY_USER;
use bowline_test_support::node;
use bowline_test_support::openssl::Openssl;
use bowline_test_support::space::{IDLE, Space, as_root, bare, pod};
use bowline_test_support::{object, service};
use serde_json::{Value, json};

use crate::peers;

/// A pod that runs `script`, and has the load generators, nginx and HAProxy.
pub fn tools(name: &str, script: &str) -> Value {
    let mut pod = pod(name, script);
    pod["spec"]["containers"][0]["image"] = "bowline-load:dev".into();
    pod
}

pub fn server(name: &str) -> Value {
    let mut pod = pod(name, "");
    pod["spec"]["containers"][0] = json!({
        "name": "app",
        "image": "bowline:dev",
        "args": ["echo", "--listen", "0.0.0.0:8080"],
    });
    pod
}

/// Gives a pod a hand-configured Envoy in place of Bowline's sidecar.
pub fn with_envoy(mut pod: Value, command: &[String]) -> Value {
    let envoy = json!({
        "name": "envoy",
        "image": "bowline:dev",
        "command": command,
        "securityContext": {"runAsUser": PROXY_USER},
    });
    pod["spec"]["containers"]
        .as_array_mut()
        .unwrap()
        .push(envoy);
    bare(pod)
}

/// Gives a pod the capture rules that an injected pod has.
fn captured(mut pod: Value) -> Value {
    let mut capture = as_root(server("capture"), "NET_ADMIN")["spec"]["containers"][0].take();
    capture["name"] = "capture".into();
    capture["args"] = json!(["capture"]);
    pod["spec"]["initContainers"] = json!([capture]);
    pod
}

/// Starts a server behind a hand-configured Envoy, and returns its address.
pub async fn start_bare_server(
    space: &Space,
    openssl: &Openssl,
    pod: Value,
    filter: Value,
) -> String {
    let name = pod["metadata"]["name"].as_str().unwrap().to_owned();
    let envoy = peers::serving_envoy(openssl, INBOUND_PORT, filter);
    space.start(&[captured(with_envoy(pod, &envoy))]).await;

    let [ip, _] = space.ips(&name).await;
    ip
}

/// Starts a caller whose connections go through a hand-configured Envoy to `server`.
pub async fn start_bare_caller(
    space: &Space,
    openssl: &Openssl,
    name: &str,
    filter: Value,
    server: &str,
) {
    let envoy = peers::calling_envoy(openssl, OUTBOUND_PORT, filter, server);
    space
        .start(&[captured(with_envoy(tools(name, IDLE), &envoy))])
        .await;
}

/// The manifests of a service with an `allow` list, two versions, a rate limit and a breaker.
pub fn service_with_policies(name: &str, scope: &str) -> String {
    let api_version = |version| {
        let spec = format!("service: {name}, version: {version}");
        object("ApiVersion", &format!("{name}-{version}"), &spec)
    };
    let limit = format!(
        "service: {name}, requests: 1000000, {scope}, key: {{from: Header, name: x-tenant}}"
    );
    let breaker = format!("service: {name}, breaker: {{}}");

    [
        service(name, "allow: [{serviceAccount: web}]"),
        api_version("v1"),
        api_version("v2"),
        object("RateLimit", name, &limit),
        object("CircuitPolicy", name, &breaker),
    ]
    .concat()
}

/// The ID of the process `program` in one of a pod's containers, which are sorted by name.
pub async fn process(space: &Space, pod: &str, container: usize, program: &str) -> String {
    let pod = space.get(&format!("pod/{pod}")).await;
    node::process(
        space,
        &pod["status"]["containerStatuses"][container],
        program,
    )
    .await
}

/// The IDs of the hand-configured Envoys in these pods.
pub async fn bare_envoys(space: &Space, pods: &[&str]) -> Vec<String> {
    let mut processes = Vec::new();
    for pod in pods {
        processes.push(process(space, pod, 1, "envoy").await);
    }
    processes
}

/// The IDs of the Envoys and the agents in the sidecars of these pods.
pub async fn sidecars(space: &Space, pods: &[&str]) -> Vec<String> {
    let mut processes = Vec::new();
    for pod in pods {
        for program in ["envoy", "bowline"] {
            processes.push(node::in_sidecar(space, pod, program).await);
        }
    }
    processes
}

//! A gateway's single pass through Envoy's HTTP stack, which must behave as the second pass does.

use bowline_test_support::app::{App, Behaviour};
use bowline_test_support::call::{Call, grpc, stat};
use bowline_test_support::dev::{Dev, echo, own};
use bowline_test_support::{eventually, gateway, object, replace, route, secret, service};
use serde_json::json;

use super::auth::outside;

/// Two routes to `orders`. The header edit on `/twice` needs the second pass.
fn routes() -> String {
    let backend = "backendRefs: [{name: orders, port: 80}]";
    let edit = "{type: ResponseHeaderModifier, responseHeaderModifier: {remove: [x-none]}}";
    let rules = format!(
        "{{{backend}}}, {{matches: [{{path: {{value: /twice}}}}], filters: [{edit}], {backend}}}"
    );
    gateway("edge", 80) + &route("HTTPRoute", "orders", &rules)
}

async fn second_passes(dev: &Dev) -> u64 {
    let counter = "http.gate/shop/orders/80.downstream_rq_total";
    stat(dev.gateway_admin("edge"), counter).await
}

async fn passes(dev: &Dev, call: &Call) -> u64 {
    let before = second_passes(dev).await;
    call.send().await;
    1 + second_passes(dev).await - before
}

async fn start(manifests: String, app: &App) -> Dev {
    start_with_pods(manifests, own("orders", &[app.address])).await
}

async fn start_with_pods(manifests: String, pods: String) -> Dev {
    let dev = Dev::start(&[routes(), manifests, pods]).await;
    let is_single = async || passes(&dev, &outside(&dev, "")).await == 1;
    eventually("the route takes a single pass", is_single).await;
    assert_eq!(passes(&dev, &outside(&dev, "twice")).await, 2);
    dev
}

#[tokio::test]
async fn the_guards_apply_and_no_header_of_a_client_leads_past_them() {
    let app = App::start("orders").await;
    let guards =
        "expose: {gateway: {name: edge}, pathPrefix: /own, auth: {apiKey: {secretName: keys}}}";
    let keys = secret("keys", json!({"mobile": "key-1"}));
    let dev = start(service("orders", guards) + &keys, &app).await;

    for path in ["", "twice"] {
        let forged = outside(&dev, path)
            .header("bowline-cluster", "out/shop/orders/80/all")
            .header("bowline-cluster", "out/shop/orders/80/all")
            .header("bowline-client", "key:admin");
        assert_eq!(forged.send().await.outcome(), (401, "unauthenticated"));

        let reply = forged.header("x-api-key", "key-1").send().await;
        assert_eq!(reply.name(), "orders");
        assert!(app.header("bowline-client").ends_with(":mobile"));
    }
    assert_eq!(app.requests(), 2);
}

#[tokio::test]
async fn the_application_and_the_client_get_the_same_headers_either_way() {
    let policy = "service: orders, timeout: 30s, retry: {attempts: 2, perTryTimeout: 9s}";
    let manifests = service("orders", "") + &object("CircuitPolicy", "orders", policy);
    let dev = start_with_pods(manifests, echo("orders", 1)).await;

    let mut seen = Vec::new();
    for path in ["", "twice"] {
        let call = outside(&dev, path)
            .header("x-forwarded-for", "192.0.2.1")
            .header("x-envoy-max-retries", "50");
        let reply = call.send().await;

        let mut request = reply.json()["headers"].take();
        for unique in ["x-request-id", "traceparent"] {
            assert!(request[unique].take().is_string());
        }
        let mut response: Vec<_> = reply.headers.keys().map(ToString::to_string).collect();
        response.sort();
        seen.push((request, response));
    }
    assert_eq!(seen[0], seen[1]);
}

#[tokio::test]
async fn a_services_retries_and_timeout_apply_either_way() {
    let app = App::start("orders").await;
    let policy = "service: orders, timeout: 2s, retry: {attempts: 2, statuses: [409, 503]}";
    let manifests = service("orders", "") + &object("CircuitPolicy", "orders", policy);
    let dev = start(manifests, &app).await;

    for path in ["", "twice"] {
        for (method, behaviour, attempts) in [
            ("GET", Behaviour::Answer(409), 2),
            ("GET", Behaviour::Reset, 2),
            ("GET", Behaviour::Answer(500), 1),
            ("POST", Behaviour::Answer(409), 1),
            ("POST", Behaviour::Reset, 1),
        ] {
            let before = app.requests();
            app.behave(behaviour);
            let call = outside(&dev, path).method(method);
            call.header("x-envoy-retry-on", "5xx").send().await;
            assert_eq!(app.requests() - before, attempts, "{method} /{path}");
        }

        app.behave(Behaviour::Hold);
        assert_eq!(outside(&dev, path).send().await.outcome(), (504, "timeout"));
    }
}

#[tokio::test]
async fn a_policy_that_the_shared_route_cannot_express_brings_back_the_second_pass() {
    let app = App::start("orders").await;
    let mut dev = start(service("orders", ""), &app).await;

    let backoff = "service: orders, retry: {backoff: {base: 1s, max: 2s}}";
    dev.add(&object("CircuitPolicy", "orders", backoff)).await;
    assert_eq!(passes(&dev, &outside(&dev, "")).await, 2);

    dev.edit("backoff: {base: 1s, max: 2s}", "").await;
    assert_eq!(passes(&dev, &outside(&dev, "")).await, 1);
}

#[tokio::test]
async fn a_client_gets_the_applications_own_grpc_code_while_replicas_can_be_ejected() {
    let app = App::start("orders").await;
    let orders = replace(&service("orders", ""), "8080", "8080, protocol: GRPC");
    let policy = object("CircuitPolicy", "orders", "service: orders, ejection: {}");
    let dev = start(orders + &policy, &app).await;

    for code in ["5", "13"] {
        app.set_headers(&[("content-type", "application/grpc"), ("grpc-status", code)]);
        let reply = grpc(dev.gateway("edge"), "edge").send().await;
        assert_eq!(reply.header("grpc-status"), code);
        assert_eq!(reply.header("bowline-grpc-status"), "");
    }
}

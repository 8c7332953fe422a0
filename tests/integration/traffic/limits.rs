use bowline_test_support::call::{call, serial};
use bowline_test_support::dev::{Dev, echo};
use bowline_test_support::{object, service, until};

fn limit(name: &str, spec: &str) -> String {
    object("RateLimit", name, &format!("service: orders, {spec}"))
}

async fn mesh(limits: String) -> Dev {
    Dev::start(&[service("orders", ""), echo("orders", 1), echo("web", 1), limits]).await
}

#[tokio::test]
async fn each_key_has_its_own_bucket_and_responses_say_what_is_left() {
    let dev = mesh(limit("tenants", "requests: 1, period: 1h, burst: 2, key: {from: Header, name: X-Tenant}")).await;
    let tenant = |name: &str| dev.call("web", "orders/").header("x-tenant", name);
    let first = tenant("a").send().await;
    assert_eq!(first.header("ratelimit-policy"), "\"tenants\";q=1;w=3600");
    assert_eq!(first.header("ratelimit"), "\"tenants\";r=1;t=3600");
    assert_eq!(tenant("a").statuses(2).await, [200, 429]);

    let refusal = tenant("a").send().await;
    assert_eq!((refusal.outcome(), &refusal.json()["status"]), ((429, "rate-limited"), &429.into()));
    assert!((3500..=3600).contains(&refusal.header("retry-after").parse().unwrap()));
    assert!(refusal.header("ratelimit").starts_with("\"tenants\";r=0;"));
    for key in ["b".into(), "é".repeat(9000), "é".repeat(9001)] {
        assert_eq!(tenant(&key).statuses(3).await, [200, 200, 429]);
    }
    assert_eq!(dev.call("web", "orders/").statuses(3).await, [200, 200, 429]);
}

#[tokio::test]
async fn a_concurrent_burst_gets_exactly_its_tokens_for_each_caller() {
    let dev = mesh(limit("callers", "requests: 25, period: 30d, key: {from: Caller}")).await;
    for caller in ["web", "orders"] {
        let call = dev.call(caller, "orders/");
        let replies = futures::future::join_all((0..80).map(|_| call.send())).await;
        assert_eq!(replies.iter().filter(|reply| reply.status == 200).count(), 25);
    }
}

#[tokio::test]
async fn a_limit_counts_only_what_it_matches() {
    let matching = "match: {pathPrefix: /admin, methods: [POST], headers: {X-Plan: free}}";
    let versions = ["v1", "v2"].map(|it| object("ApiVersion", it, &format!("service: orders, version: {it}"))).concat();
    let dev = mesh(limit("narrow", &format!("requests: 1, period: 1h, version: '1', {matching}")) + &versions).await;
    let send = async |method, path: &str, plan| {
        dev.call("web", &format!("orders/{path}")).method(method).header("x-plan", plan).send().await.status
    };
    assert_eq!(send("POST", "admin", "free").await, 200);
    for path in ["admin/x", "/admin", "x/../admin", "%61dmin", "admin%2Fx", "admin;x"] {
        assert_eq!(send("POST", path, "free").await, 429, "{path}");
    }
    for (method, path, plan) in [
        ("GET", "admin", "free"),
        ("POST", "admins", "free"),
        ("POST", "admin", "paid"),
        ("POST", "admin?version=2", "free"),
    ] {
        assert_eq!(send(method, path, plan).await, 200, "{method} {path} {plan}");
    }
}

#[tokio::test]
async fn a_bucket_refills() {
    let dev = mesh(limit("brisk", "requests: 1, period: 500ms")).await;
    let call = dev.call("web", "orders/");
    until("the bucket is empty", async || call.send().await.status, |status| *status == 429).await;
    until("it has refilled", async || call.send().await.status, |status| *status == 200).await;
}

#[tokio::test]
async fn a_used_up_limit_outlives_edits_and_renewals() {
    let mut dev = mesh(limit("hourly", "requests: 5, period: 1h")).await;
    assert_eq!(dev.call("web", "orders/").statuses(6).await, [200, 200, 200, 200, 200, 429]);
    let before = serial(dev.admin("orders")).await;

    dev.add(
        &(limit("another", "requests: 9, match: {pathPrefix: /x}") + &object("MeshIdentity", "orders", "lifetime: 1h")),
    )
    .await;
    assert_ne!(serial(dev.admin("orders")).await, before);
    assert!(call(dev.admin("orders"), "admin/config_dump").send().await.body.contains("another"));
    assert_eq!(dev.call("web", "orders/").send().await.status, 429);
}

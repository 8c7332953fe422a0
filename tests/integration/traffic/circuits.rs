use bowline_test_support::app::{App, Behaviour};
use bowline_test_support::call::grpc;
use bowline_test_support::dev::{Dev, echo, own};
use bowline_test_support::{eventually, object, replace, service, until};

const FALLBACK: &str = "fallback: {response: {status: 202, contentType: text/plain, body: '100% queued'}}";

fn policy(spec: &str) -> String {
    object("CircuitPolicy", "payments", &format!("service: payments, {spec}"))
}

async fn mesh(spec: &str, replicas: String) -> Dev {
    Dev::start(&[service("payments", ""), replicas, echo("web", 1), policy(spec)]).await
}

#[tokio::test]
async fn the_circuit_opens_stays_open_across_an_edit_and_closes_after_a_trial() {
    let app = App::start("payments").await;
    let breaker = "breaker: {window: {calls: 4}, minimumCalls: 4, failureRate: 75, openFor: 1h}";
    let mut dev = mesh(breaker, own("payments", &[app.address])).await;
    let call = dev.call("web", "payments/");
    assert_eq!(call.statuses(4).await, [200; 4]);
    app.behave(Behaviour::Answer(500));
    assert_eq!(call.statuses(5).await, [500, 500, 500, 503, 503]);
    let refusal = call.send().await;
    assert_eq!(refusal.outcome(), (503, "circuit-open"));
    assert!((3500..=3600).contains(&refusal.header("retry-after").parse().unwrap()));
    assert_eq!(dev.call("payments", "payments/").send().await.status, 500, "another caller has its own circuit");

    dev.edit("openFor: 1h}", &format!("openFor: 1h}}, {FALLBACK}")).await;
    let fallback = call.send().await;
    assert_eq!(fallback.outcome(), (202, "circuit-open"));
    assert_eq!((fallback.header("content-type"), fallback.body.as_str()), ("text/plain", "100% queued"));
    assert_eq!(app.requests(), 8);

    app.behave(Behaviour::Answer(200));
    dev.edit("openFor: 1h", "openFor: 100ms").await;
    until("the trial call passes", async || call.send().await, |reply| reply.status == 200).await;
    assert_eq!(call.statuses(5).await, [200; 5]);
    dev.process.logged("the circuit to shop/payments (all) is closed").await;
}

#[tokio::test]
async fn exactly_the_trial_calls_pass_and_an_abandoned_one_returns_its_permit() {
    let app = App::start("payments").await;
    let dev = mesh("breaker: {minimumCalls: 1, openFor: 1ms, halfOpenCalls: 2}", own("payments", &[app.address])).await;
    let call = dev.call("web", "payments/");
    app.behave(Behaviour::Answer(500));
    assert_eq!(call.send().await.status, 500);

    app.behave(Behaviour::Hold);
    let mut calls = tokio::task::JoinSet::new();
    for permits in [2, 4] {
        eventually("the trial calls arrive", async || {
            let call = call.clone();
            calls.spawn(async move { call.send().await.status });
            app.requests() > permits
        })
        .await;
        assert_eq!(call.statuses(10).await, [503; 10]);
        assert_eq!(app.requests(), 1 + permits);
        calls.shutdown().await;
    }
}

#[tokio::test]
async fn failure_statuses_say_what_counts() {
    let dev =
        mesh("breaker: {window: {calls: 1}, failureStatuses: ['429', '502-504'], openFor: 1h}", echo("payments", 1))
            .await;
    assert_eq!(dev.call("web", "payments/?status=500").statuses(3).await, [500; 3]);
    assert_eq!(dev.call("web", "payments/?status=429").statuses(2).await, [429, 503]);
}

#[tokio::test]
async fn slow_calls_open_the_circuit() {
    let breaker = "breaker: {minimumCalls: 2, slowCallDuration: 1s, slowCallRate: 50, openFor: 1h}";
    let dev = mesh(breaker, echo("payments", 1)).await;
    assert_eq!(dev.call("web", "payments/").send().await.status, 200);
    assert_eq!(dev.call("web", "payments/?delay=1100ms").statuses(2).await, [200, 503]);
}

#[tokio::test]
async fn a_time_window_forgets_old_calls() {
    let breaker = "breaker: {window: {duration: 1s}, minimumCalls: 2, failureRate: 100, openFor: 1h}";
    let dev = mesh(breaker, echo("payments", 1)).await;
    assert_eq!(dev.call("web", "payments/?status=500&delay=1100ms").statuses(3).await, [500; 3]);
    let fail = dev.call("web", "payments/?status=500");
    until("the circuit opens", async || fail.send().await, |reply| reply.outcome() == (503, "circuit-open")).await;
}

#[tokio::test]
async fn the_fallback_carries_the_reason_that_caused_it() {
    let mut dev = mesh(&format!("timeout: 1s, {FALLBACK}"), echo("payments", 1)).await;
    assert_eq!(dev.call("web", "payments/?status=404").send().await.outcome(), (404, ""));
    assert_eq!(dev.call("web", "payments/?status=500").send().await.outcome(), (202, "upstream-failed"));
    assert_eq!(dev.call("web", "payments/?delay=1m").send().await.outcome(), (202, "timeout"));

    dev.edit(&echo("payments", 1), &echo("payments", 0)).await;
    assert_eq!(dev.call("web", "payments/").send().await.outcome(), (202, "no-endpoints"));
    dev.edit(&echo("payments", 0), &echo("payments", 1)).await;
    assert_eq!(dev.call("web", "payments/").send().await.outcome(), (200, ""));
    dev.edit(FALLBACK, "").await;
    assert_eq!(dev.call("web", "payments/?delay=1m").send().await.outcome(), (504, "timeout"));
}

#[tokio::test]
async fn server_side_grpc_codes_count_as_failures() {
    let service = replace(&service("payments", ""), "8080}", "8080, protocol: GRPC}");
    let dev = Dev::start(&[
        service,
        echo("payments", 1),
        policy("breaker: {window: {calls: 2}, failureRate: 100, openFor: 1h}"),
    ])
    .await;
    let mut seen = Vec::new();
    for code in ["5", "5", "13", "0", "13", "13", "0"] {
        let reply = grpc(dev.outbound("payments"), "payments").header("x-echo-status", code).send().await;
        seen.push(format!("{} {}", reply.header("grpc-status"), reply.header("bowline-reason")).trim().to_owned());
    }
    assert_eq!(seen, ["5", "5", "13", "0", "13", "13", "14 circuit-open"]);
}

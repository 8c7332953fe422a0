//! Global rate limits: one budget for all replicas, kept in the operator's memory or in Redis.

use bowline_test_support::call::{call, metric, stat};
use bowline_test_support::dev::{Dev, echo};
use bowline_test_support::openssl::Openssl;
use bowline_test_support::process::signal;
use bowline_test_support::redis::Redis;
use bowline_test_support::{service, until};
use rustix::process::Signal;

use super::limits::{exposed, limit};

fn global(name: &str, spec: &str) -> String {
    limit(name, &format!("scope: Global, {spec}"))
}

/// Runs the test with the budgets in memory, and then with them in Redis.
async fn on_both_stores(manifests: &[String], test: impl AsyncFn(Dev)) {
    test(Dev::start(manifests).await).await;
    let redis = Redis::running().await;
    test(Dev::start_with(manifests, &["--redis", &redis.url()]).await).await;
    assert_ne!(redis.run("dbsize").await, "0");
}

#[tokio::test]
async fn a_burst_across_three_replicas_gets_exactly_the_budget_that_one_replica_began() {
    let budget = global(
        "budget",
        "requests: 30, period: 30d, key: {from: Header, name: x-tenant}",
    );
    let manifests = [
        service("orders", ""),
        echo("orders", 1),
        echo("web", 1),
        budget,
    ];
    on_both_stores(&manifests, async |mut dev| {
        let tenant = |dev: &Dev, name: &str| dev.call("web", "orders/").header("x-tenant", name);
        let first = tenant(&dev, "a").send().await;
        assert_eq!(
            first.header("ratelimit-policy"),
            "\"budget\";q=30;w=2592000"
        );
        assert_eq!(first.header("ratelimit"), "\"budget\";r=29;t=86400");

        dev.edit(&echo("orders", 1), &echo("orders", 3)).await;
        assert_eq!(tenant(&dev, "a").burst(70).await, [(200, 29), (429, 41)]);

        let long_name = "é}\t:".repeat(5000);
        let status_counts = tenant(&dev, &long_name).burst(70).await;
        assert_eq!(status_counts, [(200, 30), (429, 40)]);

        let refusal = tenant(&dev, "a").send().await;
        let retry_after: i32 = refusal.header("retry-after").parse().unwrap();
        assert!((86_000..=86_400).contains(&retry_after), "{refusal:?}");

        dev.edit("requests: 30", "requests: 32").await;
        assert_eq!(tenant(&dev, "a").statuses(3).await, [200, 200, 429]);
    })
    .await;
}

#[tokio::test]
async fn replicas_borrow_tokens_while_a_budget_is_far_from_spent_and_together_get_exactly_it() {
    let budget = global("budget", "requests: 1200, period: 30d");
    let manifests = [
        service("orders", ""),
        echo("orders", 3),
        echo("web", 1),
        budget,
    ];
    on_both_stores(&manifests, async |dev| {
        let call = dev.call("web", "orders/");
        let mut admitted = 0;
        for _ in 0..30 {
            let status_counts = call.burst(50).await;
            if let (200, count) = status_counts[0] {
                admitted += count;
            }
        }
        assert_eq!(admitted, 1200);
    })
    .await;
}

#[tokio::test]
async fn a_proxy_seldom_asks_about_a_large_budget_and_an_edit_ends_its_loan() {
    let budget = global("budget", "requests: 1000000, period: 30d");
    let manifests = [service("orders", ""), echo("orders", 1), budget];
    on_both_stores(&manifests, async |mut dev| {
        let call = dev.call("orders", "orders/");
        for _ in 0..40 {
            assert_eq!(call.burst(10).await, [(200, 10)]);
        }
        let level = call.send().await.header("ratelimit").to_owned();
        assert!(level.starts_with("\"budget\";r=999"), "{level}");

        let questions = stat(dev.admin("orders"), "cluster.agent.upstream_rq_total").await;
        assert!(questions < 200, "{questions} questions for 400 requests");

        dev.edit("requests: 1000000", "requests: 100").await;
        assert_eq!(call.send().await.status, 429);
    })
    .await;
}

#[tokio::test]
async fn a_refused_request_uses_up_neither_local_nor_global_limits() {
    let manifests = [
        service("orders", ""),
        echo("orders", 1),
        global("all", "requests: 3, period: 1h"),
        global("posts", "requests: 1, period: 1h, match: {methods: [POST]}"),
        global("trial", "requests: 1, period: 1h, mode: Shadow"),
        limit("local", "requests: 3, period: 1h"),
        limit("puts", "requests: 1, period: 1h, match: {methods: [PUT]}"),
    ];
    on_both_stores(&manifests, async |dev| {
        let call = dev.call("orders", "orders/");

        // The request's body must also wait until the store has answered.
        let body = "x".repeat(3 << 20);
        let reply = call.clone().method("POST").body(body.clone()).send().await;
        assert!(reply.json()["body"] == body);
        assert_eq!(call.clone().method("POST").statuses(3).await, [429; 3]);

        let statuses = call.clone().method("PUT").statuses(3).await;
        assert_eq!(statuses, [200, 429, 429]);
        assert_eq!(call.statuses(2).await, [200, 429]);

        let labels = r#"outcome="shadowed""#;
        let shadowed = metric(dev.metrics("orders"), "rate_limit_decisions_total", labels).await;
        assert_eq!(shadowed, 5);
    })
    .await;
}

#[tokio::test]
async fn a_global_bucket_at_the_gateway_refills() {
    let brisk = global("brisk", "at: Gateway, requests: 1, period: 500ms");
    let lasting = global(
        "lasting",
        "at: Gateway, requests: 1, period: 1h, burst: 100",
    );
    let manifests = [exposed(0), echo("orders", 1), brisk, lasting];
    on_both_stores(&manifests, async |dev| {
        let call = call(dev.gateway("edge"), "edge/shop");
        until(
            "the bucket is empty",
            async || call.send().await.status,
            |status| *status == 429,
        )
        .await;
        until(
            "the bucket has refilled",
            async || call.send().await.status,
            |status| *status == 200,
        )
        .await;
    })
    .await;
}

#[tokio::test]
async fn while_redis_is_down_or_stuck_each_limit_decides_for_itself_and_then_they_resume() {
    let mut redis = Redis::stopped();
    let limits = ["Allow", "Deny"].map(|action| {
        let spec = format!(
            "requests: 1, period: 1h, onStoreFailure: {action}, match: {{pathPrefix: /{action}}}"
        );
        global(&action.to_lowercase(), &spec)
    });
    let manifests = [service("orders", ""), echo("orders", 1), limits.concat()];
    let dev = Dev::start_with(&manifests, &["--redis", &redis.url()]).await;

    let allow = dev.call("orders", "orders/Allow");
    let deny = dev.call("orders", "orders/Deny");
    let assert_store_failure = async || {
        assert_eq!(allow.statuses(2).await, [200; 2]);
        assert_eq!(deny.send().await.outcome(), (503, "rate-limit-unavailable"));
    };

    let until_limits_hold = async || {
        for call in [&allow, &deny] {
            until(
                "the limit holds",
                async || call.send().await.status,
                |status| *status == 429,
            )
            .await;
        }
    };

    // Redis has not started yet.
    assert_store_failure().await;

    let labels = r#"limit="allow",outcome="store-failed""#;
    let failures = metric(dev.metrics("orders"), "rate_limit_decisions_total", labels).await;
    assert_eq!(failures, 2);
    dev.process.logged("cannot reach Redis").await;

    redis.start().await;
    until_limits_hold().await;

    let key = format!("bowline:limit:1:{{shop/orders}}:deny:{:032}", 0);
    let ttl: i32 = redis.run(&format!("ttl {key}")).await.parse().unwrap();
    assert!((3500..=3600).contains(&ttl));

    // Redis keeps its connections open, but does not answer.
    let id = redis.process.as_ref().unwrap().id();
    signal(id, Signal::STOP);
    assert_store_failure().await;

    signal(id, Signal::CONT);
    until_limits_hold().await;

    // Redis is killed.
    redis.process = None;
    assert_store_failure().await;

    redis.start().await;
    until_limits_hold().await;
}

#[tokio::test]
async fn redis_is_reached_over_tls_with_a_password_and_keeps_the_budget_across_a_restart() {
    let openssl = Openssl::default();
    let mut redis = Redis::stopped();
    openssl.server("IP:127.0.0.1").await;
    let tls = format!(
        "--port 0 --tls-port {} --tls-cert-file server.crt --tls-key-file server.key",
        redis.port()
    );
    let redis_arguments = format!("{tls} --tls-auth-clients no --requirepass s3cr@t");
    redis.start_with(openssl.folder(), &redis_arguments).await;
    let url = redis.url().replace("redis:", "rediss:");
    let file = |name| openssl.folder().join(name).display().to_string();
    let arguments = [
        "--redis",
        &url,
        "--redis-password-file",
        &file("password"),
        "--redis-ca-file",
        &file("roots"),
    ];
    let manifests = [
        service("orders", ""),
        echo("orders", 1),
        global("once", "requests: 1, period: 1h, onStoreFailure: Deny"),
    ];

    let stranger = Openssl::default();
    stranger.server("IP:127.0.0.1").await;

    // Each case starts Bowline anew. The last one finds the budget that the one before has spent.
    for (password, roots, status) in [
        ("wrong", &openssl, 503),
        ("s3cr@t", &stranger, 503),
        ("s3cr@t\n", &openssl, 200),
        ("s3cr@t", &openssl, 429),
    ] {
        openssl.write("password", password);
        openssl.write("roots", &roots.read("ca.crt"));
        let dev = Dev::start_with(&manifests, &arguments).await;
        assert_eq!(dev.call("orders", "orders/").send().await.status, status);
        assert!(!dev.process.log().contains(password.trim()));
    }
}

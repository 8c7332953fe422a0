//! The gateway's response cache.

use bowline_test_support::app::{App, Behaviour};
use bowline_test_support::call::{Call, Reply, metric, stat};
use bowline_test_support::dev::{Dev, own};
use bowline_test_support::{eventually, gateway, object, replace, secret, service, until};
use serde_json::json;
use tokio::task::JoinSet;

use super::auth::outside;
use super::limits::limit;

const FRESH_FOR_AN_HOUR: (&str, &str) = ("cache-control", "max-age=3600");

/// Starts `orders` behind the gateway. `expose` holds further fields of the service's `expose`, and
/// `more` holds further manifests.
async fn start(expose: &str, more: &str) -> (Dev, App) {
    let app = App::start("orders").await;
    let orders = service(
        "orders",
        &format!("expose: {{gateway: {{name: edge}}, {expose}}}"),
    );
    let dev = Dev::start(&[
        gateway("edge", 80),
        orders,
        own("orders", &[app.address]),
        more.into(),
    ])
    .await;
    (dev, app)
}

/// Sends the call, and returns its `Cache-Status` header without the cache's name.
async fn cache_status(call: &Call) -> String {
    let reply = call.send().await;
    reply
        .header("cache-status")
        .trim_start_matches("bowline; ")
        .into()
}

/// Sends `count` copies of a call in the background. Returns once the gateway has received them
/// all.
async fn send_at_once(dev: &Dev, call: &Call, count: usize) -> JoinSet<Reply> {
    let counter = "http.gateway/shop/edge/80.downstream_rq_total";
    let arrived = async || stat(dev.gateway_admin("edge"), counter).await;
    let goal = arrived().await + count as u64;
    let mut calls = JoinSet::new();
    for call in vec![call.clone(); count] {
        calls.spawn(async move { call.send().await });
    }

    until("all have arrived", arrived, |arrived| *arrived == goal).await;
    calls
}

#[tokio::test]
async fn what_is_stored_follows_cache_control() {
    let (dev, app) = start("cache: {defaultTtl: 1h, maxEntrySize: 1Ki}", "").await;

    // Each case is a status, the response's headers, and whether the response is stored.
    let cases: [(u16, &[_], bool); 12] = [
        (200, &[], true),
        (404, &[], true),
        (500, &[], false),
        (302, &[FRESH_FOR_AN_HOUR], true),
        (200, &[("cache-control", "max-age=0")], false),
        (200, &[("cache-control", "max-age=0, s-maxage=3600")], true),
        (200, &[("cache-control", "no-store")], false),
        (200, &[("cache-control", "private, max-age=3600")], false),
        (
            200,
            &[
                ("cache-control", "public, max-age=3600"),
                ("set-cookie", "a=b"),
            ],
            false,
        ),
        (200, &[("expires", "Thu, 01 Jan 2015 00:00:00 GMT")], false),
        (200, &[FRESH_FOR_AN_HOUR, ("age", "3600")], false),
        (200, &[FRESH_FOR_AN_HOUR, ("vary", "*")], false),
    ];
    for (number, (code, headers, is_stored)) in cases.into_iter().enumerate() {
        app.behave(Behaviour::Answer(code));
        app.set_headers(headers);
        let call = outside(&dev, &format!("item?{number}"));
        let before = app.requests();
        assert_eq!(call.statuses(2).await, [code; 2]);

        let expected_requests = if is_stored { 1 } else { 2 };
        assert_eq!(
            app.requests() - before,
            expected_requests,
            "{code} {headers:?}"
        );
    }

    app.set_headers(&[
        FRESH_FOR_AN_HOUR,
        ("age", "100"),
        ("content-type", "text/x"),
        ("x-a", "1"),
        ("x-a", "2"),
    ]);
    let call = outside(&dev, "whole");
    let reply = call
        .clone()
        .header("cache-control", "only-if-cached")
        .send()
        .await;
    assert_eq!(reply.outcome(), (504, "not-cached"));

    let first = call.send().await;
    let second = call.send().await;
    let head = call.clone().method("HEAD").send().await;
    assert_eq!(
        [&first, &second, &head].map(|reply| reply.header("cache-status")),
        [
            "bowline; fwd=uri-miss; stored",
            "bowline; hit",
            "bowline; hit"
        ]
    );
    assert!(
        (100..200).contains(&second.header("age").parse().unwrap())
            && second.body == first.body
            && head.body.is_empty()
    );
    assert_eq!(
        (
            second.header("content-type"),
            second.headers.get_all("x-a").iter().count()
        ),
        ("text/x", 2)
    );
    assert_ne!(second.header("x-request-id"), first.header("x-request-id"));

    let no_cache = call.clone().header("cache-control", "no-cache");
    assert_eq!(cache_status(&no_cache).await, "fwd=request; stored");

    let at_most_50s_old = call.clone().header("cache-control", "max-age=50");
    assert_eq!(cache_status(&at_most_50s_old).await, "fwd=stale; stored");

    let range = call.header("range", "bytes=0-1");
    assert_eq!(cache_status(&range).await, "fwd=bypass");

    // This body is one byte over `maxEntrySize`.
    app.set_body("x".repeat(1025));

    for _ in 0..2 {
        assert_eq!(cache_status(&outside(&dev, "large")).await, "fwd=uri-miss");
    }
}

#[tokio::test]
async fn a_stale_response_is_revalidated_by_its_etag() {
    let (dev, app) = start("cache: {}", "").await;

    let call = outside(&dev, "item");
    app.set_headers(&[
        ("cache-control", "max-age=1"),
        ("etag", "\"one\""),
        ("x-kept", "yes"),
    ]);
    let body = call.send().await.body;

    app.behave(Behaviour::Answer(304));
    app.set_headers(&[FRESH_FOR_AN_HOUR]);
    let confirmed = until(
        "the response is stale",
        async || call.send().await,
        |reply| reply.header("cache-status") != "bowline; hit",
    )
    .await;
    assert_eq!(
        (
            confirmed.status,
            confirmed.header("cache-status"),
            confirmed.header("x-kept")
        ),
        (200, "bowline; fwd=stale; fwd-status=304", "yes")
    );
    assert_eq!(
        (&confirmed.body, app.header("if-none-match")),
        (&body, "\"one\"".into())
    );

    let reply = call
        .clone()
        .header("if-none-match", "\"other\", W/\"one\"")
        .send()
        .await;
    assert_eq!(reply.status, 304);

    let reply = call
        .clone()
        .header("if-none-match", "\"other\"")
        .send()
        .await;
    assert_eq!(reply.body, body);
    assert_eq!(app.requests(), 2);

    app.behave(Behaviour::Answer(200));
    app.set_body("new");
    let reply = call
        .clone()
        .header("cache-control", "no-cache")
        .send()
        .await;
    assert_eq!(reply.body, "new");
    assert_eq!((call.send().await.body, app.requests()), ("new".into(), 3));
}

#[tokio::test]
async fn no_response_crosses_a_vary_a_version_a_host_or_a_credential() {
    let versions = ["v1", "v2"]
        .map(|name| {
            let spec = format!("service: orders, version: {name}");
            object("ApiVersion", name, &spec)
        })
        .concat();
    let auth = "auth: {apiKey: {secretName: keys, header: x-key}, publicPaths: [/open]}";
    let keys = secret("keys", json!({"a": "key-a", "b": "key-b"}));
    let few = limit(
        "few",
        "at: Gateway, requests: 2, period: 1h, match: {pathPrefix: /open/few}",
    );
    let more = versions + &keys + &few;
    let (dev, app) = start(&format!("cache: {{defaultTtl: 1h}}, {auth}"), &more).await;

    app.set_headers(&[("vary", "Accept-Language")]);
    let open = outside(&dev, "open");
    let other_host = bowline_test_support::call::call(dev.gateway("edge"), "other/open");
    let variants = [
        open.clone(),
        open.clone().header("accept-language", "de"),
        open.clone().header("accept-version", "2"),
        other_host,
    ];

    // The application's bodies differ in the second round, but each variant gets its first one.
    for round in 0..2 {
        for (number, call) in variants.iter().enumerate() {
            app.set_body(number + 10 * round);
            assert_eq!(call.send().await.body, number.to_string());
        }
    }

    assert_eq!(variants[2].send().await.header("api-version"), "v2");

    for (name, value) in [
        ("x-key", "key-a"),
        ("authorization", "Bearer a"),
        ("cookie", "user=a"),
    ] {
        let with_credential = open.clone().header(name, value);
        assert_eq!(
            cache_status(&with_credential).await,
            "fwd=vary-miss",
            "{name}"
        );
        let own_url = outside(&dev, &format!("open/{name}"));
        own_url.clone().header(name, value).send().await;
        assert_eq!(
            cache_status(&own_url).await,
            "fwd=uri-miss; stored",
            "{name}"
        );
    }

    app.set_headers(&[("cache-control", "public")]);
    let as_a = outside(&dev, "guarded").header("x-key", "key-a");
    assert_eq!(cache_status(&as_a).await, "fwd=uri-miss; stored");

    let as_b = outside(&dev, "guarded").header("x-key", "key-b");
    assert_eq!(cache_status(&as_b).await, "hit");

    let reply = outside(&dev, "guarded").send().await;
    assert_eq!(reply.outcome(), (401, "unauthenticated"));
    assert_eq!(outside(&dev, "open/few").statuses(3).await, [200, 200, 429]);
}

#[tokio::test]
async fn an_unsafe_request_that_succeeds_invalidates_its_url_and_the_calls_under_way_for_it() {
    let (dev, app) = start("cache: {defaultTtl: 1h}", "").await;

    let item = outside(&dev, "item");
    let other = outside(&dev, "item?other");
    item.send().await;
    other.send().await;

    app.behave(Behaviour::Answer(403));
    assert_eq!(
        cache_status(&item.clone().method("DELETE")).await,
        "fwd=method"
    );
    assert_eq!(cache_status(&item).await, "hit");

    app.behave(Behaviour::Answer(200));
    item.clone().method("POST").send().await;
    assert_eq!(cache_status(&other).await, "hit");

    // A response to a GET that began before the PUT must not be stored.
    app.behave(Behaviour::Hold);
    let early = send_at_once(&dev, &item, 1).await;
    eventually("the application holds the request", async || {
        app.requests() == 5
    })
    .await;

    app.behave_from_now(Behaviour::Answer(200));
    item.clone().method("PUT").send().await;
    app.behave(Behaviour::Answer(200));
    early.join_all().await;
    assert_eq!(cache_status(&item).await, "fwd=uri-miss; stored");
}

#[tokio::test]
async fn a_hundred_misses_make_one_call_or_else_one_each() {
    let (dev, app) = start("cache: {}", "").await;

    outside(&dev, "").send().await;

    // Each case is a path, a status, the response's headers, and how many calls the application
    // gets.
    let cases: [(_, u16, &[_], _); 3] = [
        ("shared", 200, &[FRESH_FOR_AN_HOUR], 1),
        ("own", 200, &[FRESH_FOR_AN_HOUR, ("set-cookie", "a=b")], 100),
        ("failing", 500, &[], 100),
    ];
    for (path, code, headers, expected) in cases {
        app.set_headers(headers);
        app.behave(Behaviour::Hold);
        let before = app.requests();
        let calls = send_at_once(&dev, &outside(&dev, path), 100).await;
        eventually("one reaches the application", async || {
            app.requests() == before + 1
        })
        .await;

        app.behave(Behaviour::Answer(code));
        let replies = calls.join_all().await;
        assert!(
            replies
                .iter()
                .all(|reply| reply.status == code && reply.name() == "orders")
        );
        assert_eq!(app.requests() - before, expected, "{path}");
    }

    let labels = r#"outcome="collapsed""#;
    let collapsed = metric(dev.gateway_metrics("edge"), "cache_requests_total", labels).await;
    assert_eq!(collapsed, 99);
}

#[tokio::test]
async fn when_the_first_client_hangs_up_one_of_the_waiting_takes_its_place() {
    let (dev, app) = start("cache: {defaultTtl: 1h}", "").await;

    outside(&dev, "").send().await;
    app.behave(Behaviour::Hold);
    let call = outside(&dev, "slow");
    let first = send_at_once(&dev, &outside(&dev, "slow"), 1).await;
    eventually("the application holds the request", async || {
        app.requests() == 2
    })
    .await;

    let waiting = send_at_once(&dev, &call, 10).await;
    drop(first);
    eventually("another is sent", async || app.requests() == 3).await;

    app.behave(Behaviour::Answer(200));
    let replies = waiting.join_all().await;
    assert!(replies.iter().all(|reply| reply.status == 200) && app.requests() == 3);
}

#[tokio::test]
async fn the_gateways_size_holds_under_a_stream_of_urls_and_keeps_what_is_in_use() {
    let (mut dev, app) = start("cache: {defaultTtl: 1h}", "").await;

    let gateway_with_cache = |size: &str| {
        let annotated = format!("shop, annotations: {{bowline.dev/cache-size: {size}}}}}");
        replace(&gateway("edge", 80), "shop}", &annotated)
    };

    dev.edit(&gateway("edge", 80), &gateway_with_cache("1Mi"))
        .await;
    app.set_body("x".repeat(50_000));
    let cached_bytes =
        async |dev: &Dev| metric(dev.gateway_metrics("edge"), "cache_bytes", "").await;

    for number in 0..100 {
        outside(&dev, &format!("item/{number}")).send().await;
        outside(&dev, "popular").send().await;
        assert!(cached_bytes(&dev).await <= 1 << 20);
    }

    assert!(cached_bytes(&dev).await > 900_000 && app.requests() == 101);

    let newest = cache_status(&outside(&dev, "item/99")).await;
    let oldest = cache_status(&outside(&dev, "item/0")).await;
    assert_eq!([newest, oldest], ["hit", "fwd=uri-miss; stored"]);

    dev.edit(&gateway_with_cache("1Mi"), &gateway_with_cache("256Ki"))
        .await;
    assert!(cached_bytes(&dev).await <= 256 << 10);
}

use std::collections::BTreeSet;

use bowline_test_support::call::{call, serial, stat};
use bowline_test_support::dev::{Dev, echo};
use bowline_test_support::load::Load;
use bowline_test_support::{object, service, until};
use jiff::{SignedDuration, Timestamp};

async fn time_left(dev: &Dev, workload: &str, part: &str) -> SignedDuration {
    let certificates = call(dev.admin(workload), "admin/certs").send().await.json();
    let end: Timestamp = certificates["certificates"][0][part][0]["expiration_time"].as_str().unwrap().parse().unwrap();
    Timestamp::now().duration_until(end)
}

#[tokio::test]
async fn certificates_renew_under_load_with_no_failure_and_no_drain() {
    let identities =
        ["web", "orders"].map(|name| object("MeshIdentity", name, "lifetime: 60s, renewBefore: 59s")).concat();
    let dev = Dev::start(&[service("orders", ""), echo("orders", 1), echo("web", 1), identities]).await;
    let load = Load::start(dev.call("web", "orders/")).await;
    for workload in ["web", "orders"] {
        let mut serials = BTreeSet::new();
        let count = async || {
            serials.insert(serial(dev.admin(workload)).await);
            serials.len()
        };
        until("the certificate was renewed three times", count, |count| *count > 3).await;
        assert_eq!(stat(dev.admin(workload), "listener_manager.listener_modified").await, 0);
    }
    load.assert_no_failure().await;
}

#[tokio::test]
async fn an_edit_of_the_lifetime_replaces_the_certificate_at_once() {
    let mut dev = Dev::start_with(&[service("orders", ""), echo("orders", 1)], &["--root-lifetime", "100h"]).await;
    let hours = async |dev: &Dev, part| (time_left(dev, "orders", part).await.as_secs_f64() / 3600.0).round();
    assert_eq!((hours(&dev, "cert_chain").await, hours(&dev, "ca_cert").await), (24.0, 100.0));

    let identity = object("MeshIdentity", "orders", "lifetime: 2h");
    dev.add(&identity).await;
    assert_eq!(hours(&dev, "cert_chain").await, 2.0);
    dev.edit(&identity, "").await;
    assert_eq!(hours(&dev, "cert_chain").await, 24.0);
}

//! 1,000 services in 50 namespaces, with 2,000 proxies.

use std::time::Duration;

use bowline::translate::store::Kind;
use kube::api::{Patch, PatchParams};
use serde_json::{Value, json};

use crate::cluster::api;
use crate::mesh::{Service, Shape};
use crate::rig::Rig;
use crate::{churn, edits};

const SHAPE: Shape = Shape::of(1000);
const ARRIVALS_PER_SECOND: u32 = 100;

pub async fn run() {
    let proxies = SHAPE.proxies();
    println!("{} services", SHAPE.services);
    let mut rig = Rig::start(SHAPE).await;

    println!("{proxies} proxies arrive, {ARRIVALS_PER_SECOND} a second");
    rig.measure_sync(rig.connect(proxies, ARRIVALS_PER_SECOND))
        .await;

    println!("100 edits, each for {} proxies", SHAPE.callers());
    edits::policies(&mut rig, SHAPE.sample(100), SHAPE.callers()).await;
    rig.operator.print_memory("so far");

    measure_idle(&rig).await;

    println!("50 pods come or go each second");
    churn::measure(&rig).await;
    rig.settle().await;

    println!("All reconnect at once");
    rig.measure_sync(async { rig.fleet.reconnect.send_replace(()) })
        .await;

    println!("20 edits of a service that {proxies} proxies call");
    let hub = SHAPE.service(0);
    allow_all_callers(&rig, hub).await;
    edits::policies(&mut rig, std::iter::repeat_n(hub, 20), proxies).await;
    rig.operator.print_memory("the whole run");
}

/// Prints what the operator does while nothing changes.
async fn measure_idle(rig: &Rig) {
    let before = rig.operator.activity().await;
    let cpu_before = rig.operator.cpu();
    tokio::time::sleep(Duration::from_secs(20)).await;

    let after = rig.operator.activity().await;
    let cpu = rig.operator.cpu() - cpu_before;
    println!(
        "Idle for 20s: {} pushes, {} writes, {cpu:.0?} of CPU",
        after.pushes - before.pushes,
        after.writes - before.writes
    );
}

/// Lets every namespace call `service`, and waits until all proxies have its configuration.
async fn allow_all_callers(rig: &Rig, service: Service) {
    let name = service.name();
    let services = api(&rig.cluster.client, Kind::MeshService, &service.namespace());
    let patch = Patch::Merge(json!({"spec": {"allow": [{"namespace": "*"}]}}));
    services
        .patch(&name, &PatchParams::default(), &patch)
        .await
        .unwrap();

    let count = async || services.get(&name).await.unwrap().data["status"]["proxies"].take();
    let is_all = |count: &Value| *count == format!("{0}/{0}", SHAPE.proxies());
    bowline_test_support::until("all have it", count, is_all).await;
}

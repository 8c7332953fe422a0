//! Pods that come and go, each with its proxy.

use std::time::{Duration, Instant};

use bowline::translate::store::Kind;
use futures::future::join_all;
use kube::Client;
use tokio_util::task::AbortOnDropHandle;

use crate::cluster::{api, create_pod};
use crate::edits::Editor;
use crate::mesh::{Service, VERSIONS};
use crate::proxy;
use crate::rig::{Rig, sign};

const PODS_PER_SECOND: u32 = 50;
/// This many pods come, and then they go.
const PODS: usize = 500;
const EDITS: usize = 50;

/// Prints the operator's writes under churn, and how soon edits are `Ready` meanwhile.
pub async fn measure(rig: &Rig) {
    let shape = rig.cluster.shape;
    let mut editor = Editor::new(&rig.cluster.client).await;
    let writes_before = rig.operator.activity().await.writes;
    let cpu_before = rig.operator.cpu();
    let start = Instant::now();

    tokio::join!(
        come_and_go(rig),
        editor.time_until_ready(shape.sample(EDITS))
    );

    // Each edit needs a revision and a status of its own.
    let writes = rig.operator.activity().await.writes - writes_before - 2 * EDITS as u64;
    println!(
        "  {:.1} writes a second beside those of the edits; {:.1?} of CPU for a pod",
        writes as f64 / start.elapsed().as_secs_f64(),
        (rig.operator.cpu() - cpu_before) / (2 * PODS as u32)
    );
}

/// The changes come at a fixed rate, whether or not the earlier ones are finished.
async fn come_and_go(rig: &Rig) {
    let mut ticks = tokio::time::interval(Duration::from_secs(1) / PODS_PER_SECOND);

    let mut pods = Vec::new();
    for service in rig.cluster.shape.sample(PODS) {
        ticks.tick().await;
        let client = rig.cluster.client.clone();
        let authority = rig.authority.clone();
        let fleet = rig.fleet.clone();
        let pod = tokio::spawn(async move {
            let holder = create_pod(&client, service, service.extra_pod()).await;
            proxy::run(fleet, sign(&authority, &holder)).await;
        });
        pods.push((service, AbortOnDropHandle::new(pod)));
    }

    let mut deletions = Vec::new();
    for (service, proxy) in pods {
        ticks.tick().await;
        drop(proxy);
        let client = rig.cluster.client.clone();
        deletions.push(tokio::spawn(delete_extra_pod(client, service)));
    }
    for deletion in join_all(deletions).await {
        deletion.unwrap();
    }
}

async fn delete_extra_pod(client: Client, service: Service) {
    let pods = api(&client, Kind::Pod, &service.namespace());
    let name = service.pod_name(VERSIONS.len());
    pods.delete(&name, &Default::default()).await.unwrap();
}

//! How long a change takes to reach the proxies, and what it costs.

use std::time::{Duration, Instant};

use bowline::translate::store::Kind;
use bowline_test_support::PATIENCE;
use bowline_test_support::kubectl::condition;
use bowline_test_support::usage::percentile;
use futures::{StreamExt, TryStreamExt};
use kube::api::{DynamicObject, ListParams, WatchEvent, WatchParams};
use kube::{Api, Client, ResourceExt};
use tokio::sync::mpsc;

use crate::cluster::apply;
use crate::mesh::Service;
use crate::rig::Rig;

/// Edits come apart, as in life. One that follows another at once finds warm caches, and costs less.
const EDIT_INTERVAL: Duration = Duration::from_millis(300);

type Versions = mpsc::UnboundedReceiver<(DynamicObject, Instant)>;

/// Starts a plain Kubernetes watch in its own task, as the baseline for the operator. It reports
/// each new version of a CircuitPolicy, with the time at which it arrived.
async fn watch(client: &Client) -> Versions {
    let policies = Api::<DynamicObject>::all_with(client.clone(), &Kind::CircuitPolicy.resource());
    let list = policies
        .list(&ListParams::default().limit(1))
        .await
        .unwrap();
    let version = list.metadata.resource_version.unwrap();
    let mut events = policies
        .watch(&WatchParams::default(), &version)
        .await
        .unwrap()
        .boxed();

    let (sender, receiver) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        while let Ok(Some(event)) = events.try_next().await {
            if let WatchEvent::Modified(object) = event {
                let _ = sender.send((object, Instant::now()));
            }
        }
    });
    receiver
}

async fn next<T>(channel: &mut mpsc::UnboundedReceiver<T>) -> T {
    tokio::time::timeout(PATIENCE, channel.recv())
        .await
        .unwrap()
        .unwrap()
}

/// Whether `object` is the `edited` one, and its status reports that edit as ready.
fn reports_ready(object: &DynamicObject, edited: &DynamicObject) -> bool {
    let ready = condition(&object.data["status"], "Ready");
    object.uid() == edited.uid()
        && ready["status"] == "True"
        && ready["observedGeneration"].as_i64() == edited.metadata.generation
}

/// When one edit was made, when the plain watch saw it, and when it was `Ready`.
struct Edit {
    start: Instant,
    watched: Instant,
    ready: Instant,
}

/// Edits CircuitPolicies, one after another.
pub struct Editor {
    client: Client,
    versions: Versions,
    ticks: tokio::time::Interval,
}

impl Editor {
    pub async fn new(client: &Client) -> Self {
        let mut ticks = tokio::time::interval(EDIT_INTERVAL);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        Self {
            client: client.clone(),
            versions: watch(client).await,
            ticks,
        }
    }

    async fn edit(&mut self, service: Service) -> Edit {
        self.ticks.tick().await;
        let start = Instant::now();
        let policy = service.policy(fastrand::usize(2000..3_000_000));
        let edited = apply(&self.client, policy).await;

        let mut watched = start;
        loop {
            let (object, time) = next(&mut self.versions).await;
            if object.resource_version() == edited.resource_version() {
                watched = time;
            }
            if reports_ready(&object, &edited) {
                return Edit {
                    start,
                    watched,
                    ready: time,
                };
            }
        }
    }

    /// Edits each service's policy, and prints how soon `Ready` followed.
    pub async fn time_until_ready(&mut self, services: impl Iterator<Item = Service>) {
        let mut edits = Vec::new();
        for service in services {
            edits.push(self.edit(service).await);
        }
        print_time_until_ready(&edits);
    }
}

fn print_time_until_ready(edits: &[Edit]) {
    let delays: Vec<_> = edits.iter().map(|edit| edit.ready - edit.start).collect();
    println!(
        "  from an edit to Ready: p50 {:.1?}, p99 {:.1?}",
        percentile(&delays, 50),
        percentile(&delays, 99)
    );
}

/// Edits each service's policy, which `proxies` proxies get, and prints the delays and the cost.
pub async fn policies(rig: &mut Rig, services: impl Iterator<Item = Service>, proxies: usize) {
    // Discard the arrivals from earlier steps.
    while rig.arrivals.try_recv().is_ok() {}

    let mut editor = Editor::new(&rig.cluster.client).await;
    let cpu_before = rig.operator.cpu();
    let bytes_before = rig.bytes();
    let mut edits = Vec::new();
    let mut proxy_delays = Vec::new();
    for service in services {
        let edit = editor.edit(service).await;

        let mut last = edit.start;
        for _ in 0..proxies {
            let (name, time) = next(&mut rig.arrivals).await;
            assert_eq!(name, service.table());
            last = last.max(time);
        }
        proxy_delays.push(last - edit.start);
        edits.push(edit);
    }

    let watch_delays: Vec<_> = edits.iter().map(|edit| edit.watched - edit.start).collect();
    for percent in [50, 99] {
        let own = percentile(&proxy_delays, percent);
        let bare = percentile(&watch_delays, percent);
        println!(
            "  p{percent} to the last proxy: {own:.1?}, {:.2} times the bare watch's {bare:.1?}",
            own.div_duration_f64(bare)
        );
    }
    print_time_until_ready(&edits);
    println!(
        "  an edit: {:.1?} of CPU, {:.0} KiB",
        (rig.operator.cpu() - cpu_before) / edits.len() as u32,
        (rig.bytes() - bytes_before) as f64 / 1024.0 / edits.len() as f64
    );
}

//! A cluster with one operator, and simulated proxies in this process.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bowline::model::{KeyAlgorithm, Terms};
use bowline::pki::{Authority, Credential, Holder, issuance};
use jiff::Timestamp;

use crate::cluster::{Cluster, load_authority};
use crate::mesh::Shape;
use crate::operator::Operator;
use crate::proxy::{self, Arrivals, Fleet};

pub struct Rig {
    pub operator: Operator,
    pub cluster: Cluster,
    pub authority: Arc<Authority>,
    pub fleet: Arc<Fleet>,
    pub arrivals: Arrivals,
}

/// The benchmark signs certificates itself, because the operator lets one address ask for only 50
/// a second.
pub fn sign(authority: &Authority, holder: &Holder) -> Credential {
    let (request, key) = issuance::Request::generate(KeyAlgorithm::default()).unwrap();
    let (chain, ..) = authority
        .issue(&request.csr, holder, &Terms::default(), Timestamp::now())
        .unwrap();
    Credential { chain, key }
}

impl Rig {
    /// Creates the mesh, starts the operator, and prints what a first install and a restart cost.
    /// No proxy is connected yet.
    pub async fn start(shape: Shape) -> Self {
        let cluster = Cluster::start(shape).await;

        let first = Operator::start(&cluster.server).await;
        let until_serving = first.cpu();
        cluster.settle(&first, 0).await;
        println!(
            "  a first install: {:.2?} of CPU with {} writes, and {until_serving:.2?} until it serves",
            first.cpu(),
            first.activity().await.writes
        );
        first.print_memory("with no proxy");
        first.stop().await;

        let operator = Operator::start(&cluster.server).await;
        cluster.settle(&operator, 0).await;
        println!("  a restart: {:.2?} of CPU", operator.cpu());
        operator.print_memory("with no proxy");

        let authority = load_authority(&cluster.client).await;
        let bundle = authority.trust().bundle.clone();
        let (fleet, arrivals) = Fleet::new(operator.address.to_string(), bundle);
        Self {
            operator,
            cluster,
            authority: Arc::new(authority),
            fleet,
            arrivals,
        }
    }

    /// Connects proxies at a steady rate, and waits until each has its whole configuration.
    pub async fn connect(&self, proxies: usize, per_second: u32) {
        let holders = &self.cluster.holders[..proxies];
        let mut ticks = tokio::time::interval(Duration::from_secs(1) / per_second);
        for holder in holders {
            ticks.tick().await;
            let credential = sign(&self.authority, holder);
            tokio::spawn(proxy::run(self.fleet.clone(), credential));
        }

        bowline_test_support::eventually("all are ready", async || {
            self.fleet.ready.load(Relaxed) == holders.len()
        })
        .await;
    }

    pub fn bytes(&self) -> usize {
        self.fleet.bytes.load(Relaxed)
    }

    /// Waits until every status counts the proxies that the mesh starts with, as far as they run.
    pub async fn settle(&self) {
        let callers = self
            .cluster
            .shape
            .callers()
            .min(self.fleet.ready.load(Relaxed));
        self.cluster.settle(&self.operator, callers).await;
    }

    /// Runs `trigger`, and prints the cost of all that follows, until the last status is written.
    pub async fn measure_sync(&self, trigger: impl Future<Output = ()>) {
        let cpu_before = self.operator.cpu();
        let bytes_before = self.bytes();
        let writes_before = self.operator.activity().await.writes;

        trigger.await;
        let cpu_of_trigger = self.operator.cpu() - cpu_before;
        self.settle().await;

        let cpu = self.operator.cpu() - cpu_before;
        let writes = self.operator.activity().await.writes - writes_before;
        let kib = (self.bytes() - bytes_before)
            / self
                .fleet
                .ready
                .load(Relaxed)
                .min(self.cluster.shape.proxies())
            / 1024;
        println!(
            "  {cpu:.2?} of CPU with {writes} statuses, {cpu_of_trigger:.2?} of it meanwhile; \
             {kib} KiB for each proxy"
        );
    }
}

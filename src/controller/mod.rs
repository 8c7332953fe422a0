//! The operator: feeds the control plane from Kubernetes, and does everything that writes to it.

mod ca;
mod ledger;
mod status;
mod token;
mod write;

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use jiff::Timestamp;
use kube::Client;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::Instant;

use self::ledger::Ledger;
use crate::api::time::parse_duration;
use crate::control::{Engine, Server};
use crate::model::{Mesh, TrustDomain};
use crate::net;
use crate::process::{self, Task};
use crate::source::Kind;
use crate::source::watch::{self, Update};

const CONCURRENT_WRITES: usize = 16;
/// The most updates that are merged into one publication.
const BATCH: usize = 1024;

#[derive(Clone, Debug, clap::Args)]
pub struct Settings {
    /// Where agents reach this operator, for certificates and xDS
    #[arg(long, default_value = "0.0.0.0:15010", value_name = "ADDRESS")]
    listen: SocketAddr,
    /// The namespace of the CA's Secret [default: the pod's own, or that of the kubeconfig's context]
    #[arg(long, short)]
    namespace: Option<String>,
    /// The first part of every SPIFFE ID
    #[arg(long, default_value_t)]
    trust_domain: TrustDomain,
    /// The longest lifetime that a MeshIdentity may ask for
    #[arg(long, default_value = "30d", value_parser = parse_duration, value_name = "DURATION")]
    max_lifetime: Duration,
    /// How long a new root is valid
    #[arg(long, default_value = "3650d", value_parser = parse_duration, value_name = "DURATION")]
    root_lifetime: Duration,
}

pub async fn run(settings: Settings) -> Result<()> {
    let termination = process::termination()?;
    let client = Client::try_default().await.context("cannot find a cluster; set KUBECONFIG")?;
    tokio::select! {
        result = operate(settings, client) => result,
        () = termination => Ok(()),
    }
}

async fn operate(settings: Settings, client: Client) -> Result<()> {
    let namespace = settings.namespace.clone().unwrap_or_else(|| client.default_namespace().into());
    let mesh =
        Mesh { trust_domain: settings.trust_domain.clone(), max_lifetime: settings.max_lifetime, loopback: false };
    let authority = net::persist("load the CA", || ca::load(&client, &namespace, &settings)).await;

    let (sender, mut updates) = mpsc::channel(BATCH);
    let mut unlisted: BTreeSet<_> = Kind::BOWLINE.into_iter().chain(Kind::GATEWAY_API).chain(Kind::CORE).collect();
    let _watches: Vec<_> =
        unlisted.iter().map(|kind| Task::spawn(watch::follow(client.clone(), *kind, sender.clone()))).collect();
    let (mut engine, mut ledger) = (Engine::new(mesh), Ledger::default());
    while !unlisted.is_empty() {
        let update = updates.recv().await.context("the watches ended")?;
        unlisted.retain(|kind| Some(*kind) != update.listed);
        absorb(&mut engine, &mut ledger, update);
    }
    ledger.judge(engine.publish(Timestamp::now()));

    // Only now, so that an agent finds either no operator or one that knows everything.
    let listener =
        TcpListener::bind(settings.listen).await.with_context(|| format!("cannot listen on {}", settings.listen))?;
    tracing::info!(address = %listener.local_addr()?, "serving");
    let catalog = engine.catalog().clone();
    let server =
        Server::new(catalog.clone(), Arc::new(authority), token::Reviewer(client.clone()), settings.max_lifetime);
    let _server = Task::spawn(server.run(listener));

    ledger.begin(Instant::now());
    let (mut writes, mut batch) = (JoinSet::new(), Vec::new());
    loop {
        let room = CONCURRENT_WRITES.saturating_sub(writes.len());
        for write in ledger.next_writes(room, &|scope| catalog.tally(scope), Instant::now()) {
            writes.spawn(write.perform(client.clone()));
        }
        let due = ledger.next_due().filter(|_| writes.len() < CONCURRENT_WRITES);
        tokio::select! {
            _ = updates.recv_many(&mut batch, BATCH) => {
                batch.drain(..).for_each(|update| absorb(&mut engine, &mut ledger, update));
                ledger.judge(engine.publish(Timestamp::now()));
            }
            () = engine.alarm() => ledger.judge(engine.publish(Timestamp::now())),
            scopes = catalog.changed_scopes() => ledger.recount(scopes),
            Some(outcome) = writes.join_next() => ledger.finish(outcome?, Instant::now()),
            () = tokio::time::sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {}
        }
    }
}

fn absorb(engine: &mut Engine, ledger: &mut Ledger, update: Update) {
    update.events.into_iter().for_each(|event| engine.apply(event));
    update.live.into_iter().for_each(|(subject, live)| ledger.observe(subject, live));
}

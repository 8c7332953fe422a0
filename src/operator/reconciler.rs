//! The operator's main loop.
//!
//! It feeds watch events to the engine, and the engine's verdicts and the proxies' acknowledgements
//! to the write planner. On the leader, it also performs the planned writes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use jiff::Timestamp;
use kube::Client;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::peers::Peers;
use super::reconciler_thread;
use super::write::Outcome;
use super::write_planner::WritePlanner;
use crate::control_plane::metrics::METRICS;
use crate::control_plane::ratelimit::Replicas;
use crate::control_plane::service_index::ServiceIndex;
use crate::control_plane::xds::Catalog;
use crate::control_plane::{Acceptor, Engine, OperatorSettings};
use crate::input::named::NamedWatches;
use crate::input::watch::{Feed, Update, follow};
use crate::model::Scope;
use crate::pki::Authority;
use crate::translate::compile::{Change, Verdict, objects_to_read};
use crate::translate::store::{Event, Kind, Store, Subject};

const MAX_CONCURRENT_WRITES: usize = 16;
/// The most updates that are merged into one publication.
const MAX_BATCH: usize = 1024;
/// When an edit refers to another Secret, publishing waits up to this long for that Secret to be
/// read. Otherwise the route would be closed in between.
const NAMED_OBJECT_TIMEOUT: Duration = Duration::from_secs(2);

/// What the reconciler tells the CA's rotator and the global rate limits.
#[derive(Clone, Default, PartialEq)]
pub struct OperatorState {
    pub is_leader: bool,
    /// The other replicas, each with whether it is ready.
    pub replicas: BTreeMap<SocketAddr, bool>,
    /// The Secrets of MeshIdentities, each with the lifetime of its certificate.
    pub secrets: BTreeMap<String, Duration>,
}

impl Replicas for watch::Receiver<OperatorState> {
    fn leads(&self) -> bool {
        self.borrow().is_leader
    }

    fn others(&self) -> Vec<SocketAddr> {
        self.borrow().replicas.keys().copied().collect()
    }
}

pub struct Reconciler {
    client: Client,
    engine: Engine,
    planner: WritePlanner,
    peers: Peers,
    is_leader: bool,
    authority: watch::Receiver<Arc<Authority>>,
    /// What all the watches report.
    updates: mpsc::Receiver<Update>,
    /// The watches on single objects that a spec refers to by name, such as Secrets.
    named_watches: NamedWatches,
    /// The watches on whole kinds.
    watches: Vec<AbortOnDropHandle<()>>,
}

impl Reconciler {
    /// Returns once every kind has been listed and the result has been published.
    pub async fn start(
        client: Client,
        settings: &OperatorSettings,
        acceptor: Arc<Acceptor>,
        authority: watch::Receiver<Arc<Authority>>,
    ) -> Result<Self> {
        let (sender, updates) = mpsc::channel(MAX_BATCH);
        let named_watches = NamedWatches::new(client.clone(), sender.clone());
        let mut reconciler = Self {
            client,
            engine: Engine::new(settings.mesh()),
            planner: WritePlanner::default(),
            peers: Peers::new(acceptor),
            is_leader: false,
            authority,
            updates,
            named_watches,
            watches: Vec::new(),
        };

        if let Some(installation) = settings.installation.clone() {
            reconciler.engine.apply(Event::Installation(installation));
        }
        reconciler.engine.apply(Event::Disabled(settings.disabled));
        reconciler.engine.apply(Event::KeepLastGood);
        reconciler.apply_trust_bundle();

        // Revisions are listed last, because the store ignores a revision of an unknown object.
        let (revisions, other_kinds) = Kind::watched()
            .filter(|kind| kind.is_needed(settings.disabled))
            .partition(|kind| *kind == Kind::ControllerRevision);
        reconciler.start_watches(other_kinds, &sender).await?;
        reconciler.start_watches(revisions, &sender).await?;
        reconciler.read_named_objects().await;

        reconciler.publish();
        Ok(reconciler)
    }

    /// Returns once each of the kinds has been listed.
    async fn start_watches(
        &mut self,
        kinds: Vec<Kind>,
        sender: &mpsc::Sender<Update>,
    ) -> Result<()> {
        let mut unlisted: BTreeSet<_> = kinds.into_iter().map(Feed::All).collect();
        for feed in &unlisted {
            let task = tokio::spawn(follow(self.client.clone(), feed.clone(), sender.clone()));
            self.watches.push(AbortOnDropHandle::new(task));
        }

        while !unlisted.is_empty() {
            let update = self.updates.recv().await.context("the watches ended")?;
            if let Some(feed) = &update.complete {
                unlisted.remove(feed);
            }
            self.apply_update(update);
        }
        Ok(())
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.engine.catalog().clone()
    }

    pub fn service_index(&self) -> Arc<ServiceIndex> {
        self.engine.limits()
    }

    /// Runs until an error occurs. `find_replicas` returns the other replicas, each with whether it
    /// is ready.
    pub async fn run(
        mut self,
        mut leadership: watch::Receiver<bool>,
        state: watch::Sender<OperatorState>,
        find_replicas: impl Fn(&Store) -> BTreeMap<SocketAddr, bool>,
    ) -> Result<()> {
        let catalog = self.catalog();
        let mut writes = JoinSet::new();
        let mut batch = Vec::new();
        let local_rollouts = catalog.watch_scopes();

        loop {
            let is_leader = *leadership.borrow_and_update();
            self.set_leader(is_leader);

            let replicas = find_replicas(self.engine.store());
            self.follow_replicas(&replicas);
            self.share_state(&state, replicas);
            self.start_writes(&catalog, &mut writes);

            // The planner's timers matter only while another write could start.
            let can_write = self.room_for_writes(&writes) > 0;
            reconciler_thread::set_backlog(self.is_leader && !can_write);
            let planner_due = if can_write {
                self.planner.next_due()
            } else {
                None
            };

            tokio::select! {
                _ = self.updates.recv_many(&mut batch, MAX_BATCH) => {
                    self.apply_batch(&mut batch).await;
                    self.publish();
                }
                Ok(()) = self.authority.changed() => {
                    self.apply_trust_bundle();
                    self.publish();
                }
                () = self.engine.alarm() => self.publish(),
                scopes = local_rollouts.changed() => self.planner.recount(scopes, Instant::now()),
                scopes = self.peers.changed() => self.planner.recount(scopes, Instant::now()),
                Some(outcome) = writes.join_next() => self.planner.finish(outcome?, Instant::now()),
                changed = leadership.changed() => changed.context("the election ended")?,
                () = sleep_until_due(planner_due) => {}
            }
        }
    }

    fn set_leader(&mut self, is_leader: bool) {
        if self.is_leader == is_leader {
            return;
        }

        self.is_leader = is_leader;
        if is_leader {
            tracing::info!("this replica leads");
        } else {
            tracing::info!("this replica no longer leads");
        }
        METRICS.leader.set(is_leader.into());
        self.planner.restart(Instant::now());
    }

    /// Only the leader writes statuses, so only the leader follows the other replicas' rollouts.
    fn follow_replicas(&mut self, replicas: &BTreeMap<SocketAddr, bool>) {
        let changed_scopes = if self.is_leader {
            self.peers.set_replicas(replicas)
        } else {
            self.peers.set_replicas(&BTreeMap::new())
        };
        self.planner.recount(changed_scopes, Instant::now());
    }

    /// Sends a new state only if it differs from the last one.
    fn share_state(
        &self,
        state: &watch::Sender<OperatorState>,
        replicas: BTreeMap<SocketAddr, bool>,
    ) {
        let secrets = self.planner.secrets();
        // The borrow holds a read lock, so it has to end before the state is replaced.
        let is_unchanged = {
            let last = state.borrow();
            last.is_leader == self.is_leader
                && last.replicas == replicas
                && last.secrets == *secrets
        };
        if is_unchanged {
            return;
        }

        state.send_replace(OperatorState {
            is_leader: self.is_leader,
            replicas,
            secrets: secrets.clone(),
        });
    }

    fn room_for_writes(&self, running: &JoinSet<Outcome>) -> usize {
        if self.is_leader {
            MAX_CONCURRENT_WRITES.saturating_sub(running.len())
        } else {
            0
        }
    }

    fn start_writes(&mut self, catalog: &Catalog, running: &mut JoinSet<Outcome>) {
        let peers_incomplete_until = self.peers.incomplete_until();
        let incomplete_until = peers_incomplete_until.max(catalog.incomplete_until());
        self.planner.hold_statuses(incomplete_until);

        let room = self.room_for_writes(running);
        let progress_of = |scope: &Scope| {
            let local_progress = catalog.tally(scope);
            self.peers.total_progress(scope, local_progress)
        };
        let writes = self
            .planner
            .next_writes(room, &progress_of, Instant::now(), Timestamp::now());

        for write in writes {
            let authority = self.authority.borrow().clone();
            running.spawn(write.perform(self.client.clone(), authority));
        }
    }

    /// Passes the CA's current trust bundle to the proxies and to the compiler.
    fn apply_trust_bundle(&mut self) {
        let trust = self.authority.borrow_and_update().trust().clone();
        METRICS.ca_expiry.set(trust.expires.as_second());
        self.engine.catalog().publish_trust(&trust);
        self.engine.apply(Event::Trust(trust));
    }

    /// Empties the batch into the engine, and waits briefly for the objects that it refers to.
    async fn apply_batch(&mut self, batch: &mut Vec<Update>) {
        for update in batch.drain(..) {
            self.apply_update(update);
        }

        let read = tokio::time::timeout(NAMED_OBJECT_TIMEOUT, self.read_named_objects()).await;
        if read.is_err() {
            self.named_watches.stop_waiting();
        }
    }

    /// Returns once each object that a spec refers to by name is in the store, or is known not to
    /// exist.
    async fn read_named_objects(&mut self) {
        loop {
            let no_longer_named = self.named_watches.set(objects_to_read(self.engine.store()));
            for subject in no_longer_named {
                self.engine.apply(Event::Remove(subject));
            }
            if self.named_watches.is_complete() {
                return;
            }

            let Some(update) = self.updates.recv().await else {
                return;
            };
            self.apply_update(update);
        }
    }

    fn apply_update(&mut self, update: Update) {
        if !self.named_watches.admit(&update) {
            return;
        }
        for event in update.events {
            self.engine.apply(event);
        }
        for (subject, live) in update.live {
            self.planner.observe(subject, live);
        }
    }

    /// Compiles what has changed, pushes it to the proxies, and gives the planner the new verdicts.
    fn publish(&mut self) {
        let changes = self.engine.publish(Timestamp::now());
        for change in &changes {
            update_faulty_objects_metric(change);
        }
        self.planner.update_verdicts(changes);
    }
}

fn update_faulty_objects_metric(change: &Change<Subject, Verdict>) {
    let has_faults = |verdict: &Verdict| !verdict.faults().is_empty();
    let was_faulty = change.old.as_deref().is_some_and(has_faults);
    let is_faulty = change.new.as_deref().is_some_and(has_faults);

    METRICS
        .faulty_objects
        .get_or_create(&[("kind", change.key.kind.name())])
        .inc_by(i64::from(is_faulty) - i64::from(was_faulty));
}

/// Sleeps for ever if nothing is due.
async fn sleep_until_due(due: Option<Instant>) {
    match due {
        Some(time) => tokio::time::sleep_until(time).await,
        None => std::future::pending().await,
    }
}

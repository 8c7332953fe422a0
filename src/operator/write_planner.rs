//! Compares what the cluster has with what it should have, and decides which writes to make.
//!
//! The planner is a pure state machine. The reconciler gives it verdicts, watch events, the
//! outcomes of writes and the time. Where the cluster already matches, it plans no write.

mod children;
mod count_queue;
mod live_objects;
mod revisions;
mod timers;

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use self::count_queue::CountQueue;
use self::live_objects::LiveObjects;
use self::timers::Timers;
use super::event;
use super::write::{Action, Outcome, Write};
use crate::control_plane::status::{self, Progress};
use crate::control_plane::xds::RolloutProgress;
use crate::input::watch::Live;
use crate::model::Scope;
use crate::translate::compile::{Change, Verdict};
use crate::translate::store::Subject;
use crate::util::net::Backoff;
use crate::util::sets::Index;

/// How long a rollout may take before the status says `Pending`. Most rollouts end sooner, and
/// then need one status write instead of two.
const PENDING_GRACE: Duration = Duration::from_secs(1);
/// How long proxies need to reconnect, so that they can be counted. Envoy retries within 2 seconds.
pub const RECONNECT_GRACE: Duration = Duration::from_secs(3);
/// Proxies acknowledge a rollout within moments of each other. This delay counts them together.
const RECOUNT_DELAY: Duration = Duration::from_millis(20);
/// The same for the objects that are ready already, for which nobody is waiting.
const ROUTINE_RECOUNT_DELAY: Duration = Duration::from_millis(250);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct WritePlanner {
    /// What the cluster should have: the compiler's latest verdict on each object.
    verdicts: HashMap<Subject, Arc<Verdict>>,
    /// What the cluster has.
    live: LiveObjects,
    /// The lifetime of the certificate in each Secret of a MeshIdentity, by `namespace/name`.
    secrets: BTreeMap<String, Duration>,
    /// The objects whose status depends on the rollout of each scope.
    subjects_by_scope: Index<Scope, Subject>,

    /// The objects that may need a write.
    dirty: BTreeSet<Subject>,
    /// The objects that become dirty at a later time.
    timers: Timers,
    /// The objects that were not ready at the last look, because of a rollout or a child.
    unready: HashSet<Subject>,
    /// The scopes whose progress has changed, and when to look at them for the other objects.
    changed_scopes: HashSet<Scope>,
    changed_scopes_due: Option<Instant>,
    outdated_counts: CountQueue,

    /// When the proxies will have reconnected after the last change of leader.
    reconnected_at: Option<Instant>,
    /// No status is written before this time, because some proxies cannot be counted yet.
    statuses_held_until: Option<Instant>,
    /// The objects whose status is waiting for that time.
    held_statuses: BTreeSet<Subject>,
    /// When each object that is waiting for its rollout or its children began to wait.
    pending_since: HashMap<Subject, Instant>,

    /// The objects with a write that the watch has not shown yet. They get no second write.
    awaiting_watch: HashSet<Subject>,
    /// The objects whose last write failed.
    failures: HashMap<Subject, Failure>,
}

/// A write that is needed, but may have to wait for an earlier write or for a backoff.
struct Task {
    target: Subject,
    action: Action,
}

impl Task {
    fn new(target: &Subject, action: Action) -> Self {
        Self {
            target: target.clone(),
            action,
        }
    }
}

/// What to do with a status that is wrong only in its counts.
#[derive(Clone, Copy)]
enum Counts {
    Queue,
    Write,
}

struct Failure {
    /// `None` for a routine failure, which no status reports.
    message: Option<String>,
    retry_at: Instant,
    backoff: Backoff,
}

impl WritePlanner {
    /// Call this when this replica becomes the leader, or stops being the leader.
    pub fn restart(&mut self, now: Instant) {
        self.reconnected_at = Some(now + RECONNECT_GRACE);
        self.dirty.extend(self.verdicts.keys().cloned());
    }

    /// Delays all statuses until `until`, or until the proxies have reconnected after a restart,
    /// whichever is later.
    pub fn hold_statuses(&mut self, until: Option<Instant>) {
        self.statuses_held_until = until.max(self.reconnected_at);
    }

    /// Takes in the verdicts that the compiler has added, changed or removed.
    pub fn update_verdicts(&mut self, changes: Vec<Change<Subject, Verdict>>) {
        for Change { key, old, new } in changes {
            if let Some(old) = &old {
                self.retract_verdict(&key, old);
                self.forget_events(old, new.as_deref());
            }
            match new {
                Some(verdict) => self.add_verdict(key, verdict),
                None => self.forget_object(&key),
            }
        }
    }

    /// Removes what was derived from a verdict that no longer holds.
    fn retract_verdict(&mut self, subject: &Subject, verdict: &Verdict) {
        self.subjects_by_scope.remove(&verdict.scopes, subject);

        for child in &verdict.children {
            self.failures.remove(&child.subject);
            if child.order.is_some() {
                self.secrets.remove(&child.subject.key.to_string());
            }
        }
    }

    fn add_verdict(&mut self, subject: Subject, verdict: Arc<Verdict>) {
        for child in &verdict.children {
            if let Some(order) = &child.order {
                let name = child.subject.key.to_string();
                self.secrets.insert(name, order.terms.lifetime);
            }
        }

        self.subjects_by_scope.add(&verdict.scopes, &subject);
        self.verdicts.insert(subject.clone(), verdict);
        self.dirty.insert(subject);
    }

    fn forget_object(&mut self, subject: &Subject) {
        self.verdicts.remove(subject);
        self.dirty.remove(subject);
        self.unready.remove(subject);
        self.pending_since.remove(subject);
        self.timers.cancel(subject);
    }

    /// Events are not watched, so nothing else would remove their entries.
    fn forget_events(&mut self, old: &Verdict, new: Option<&Verdict>) {
        let kept = new.map(event::notices).unwrap_or_default();
        for notice in event::notices(old) {
            if !kept.contains(&notice) {
                let (_reason, note) = notice;
                self.awaiting_watch.remove(&event::subject(&old.meta, note));
            }
        }
    }

    /// Takes in an object as the watch reports it. `None` means that the object was deleted.
    pub fn observe(&mut self, subject: Subject, live: Option<Live>) {
        self.awaiting_watch.remove(&subject);
        self.failures.remove(&subject);

        let previous = self.live.remove(&subject);
        if let Some(previous) = previous
            && let Some((previous_owner, _)) = previous.child
        {
            self.dirty.insert(previous_owner);
        }
        if let Some(live) = live {
            self.mark_owner_dirty(&live);
            self.live.insert(subject.clone(), live);
        }
        self.dirty.insert(subject);

        // Only the leader empties the set, so it would grow without limit on the other replicas.
        if self.dirty.len() > 2 * self.verdicts.len() + 64 {
            self.dirty
                .retain(|subject| self.verdicts.contains_key(subject));
        }
    }

    fn mark_owner_dirty(&mut self, live: &Live) {
        if let Some((owner, _)) = &live.child {
            self.dirty.insert(owner.clone());
            return;
        }

        // An orphaned revision of the first release knows its owner only by UID.
        let Some(owner_uid) = live.orphan_of.as_deref() else {
            return;
        };
        for (subject, verdict) in &self.verdicts {
            if *verdict.meta.uid == *owner_uid {
                self.dirty.insert(subject.clone());
                return;
            }
        }
    }

    /// The Secrets of MeshIdentities, each with the lifetime of its certificate.
    pub fn secrets(&self) -> &BTreeMap<String, Duration> {
        &self.secrets
    }

    /// Schedules a status update for the objects that depend on the rollouts of these scopes.
    pub fn recount(&mut self, scopes: impl IntoIterator<Item = Scope>, now: Instant) {
        let hold_ends = self.statuses_held_until.unwrap_or(now);
        let due = hold_ends.max(now + RECOUNT_DELAY);
        let routine_due = hold_ends.max(now + ROUTINE_RECOUNT_DELAY);

        for scope in scopes {
            let subjects = self.subjects_by_scope.get(&scope);
            if subjects.is_empty() {
                continue;
            }

            for subject in subjects {
                if self.unready.contains(subject) {
                    self.timers.wake_by(subject, due);
                }
            }
            self.changed_scopes.insert(scope);
            self.changed_scopes_due.get_or_insert(routine_due);
        }
    }

    /// Where a rollout is complete, an object that was ready can only have a wrong count.
    fn look_at_changed_scopes(
        &mut self,
        progress_of: &impl Fn(&Scope) -> RolloutProgress,
        now: Instant,
    ) {
        if self.changed_scopes_due.take_if(|due| *due <= now).is_none() {
            return;
        }

        for scope in std::mem::take(&mut self.changed_scopes) {
            let is_complete = progress_of(&scope).is_complete();
            for subject in self.subjects_by_scope.get(&scope) {
                if is_complete && !self.unready.contains(subject) {
                    self.outdated_counts.push(subject, now);
                } else {
                    self.dirty.insert(subject.clone());
                }
            }
        }
    }

    /// Takes in the outcome of a write that [`Self::next_writes`] returned.
    pub fn finish(&mut self, outcome: Outcome, now: Instant) {
        let Outcome { write, result } = outcome;
        match result {
            // The write changed the object, so the watch will report it.
            Ok(version) if version != write.resource_version => {}
            Ok(_) => self.finish_unchanged(write),
            Err(error) => self.finish_failed(write, &error, now),
        }
    }

    /// Handles a write that succeeded but changed nothing, so that no watch event will follow.
    fn finish_unchanged(&mut self, write: Write) {
        self.awaiting_watch.remove(&write.target);

        if let Action::Apply(manifest) = write.action
            && let Some(version) = write.resource_version
        {
            self.live.note_no_op_apply(write.target, manifest, version);
            self.dirty.insert(write.owner);
        }
    }

    fn finish_failed(&mut self, write: Write, error: &anyhow::Error, now: Instant) {
        self.awaiting_watch.remove(&write.target);

        // Nothing would ever clear a failure that is recorded after its owner was deleted.
        if !self.verdicts.contains_key(&write.owner) {
            return;
        }

        let message = failure_message(error);
        // If the watch has not caught up by the next attempt, the cause is something else.
        let is_routine = is_caused_by_stale_view(error, &write.action)
            && !self.failures.contains_key(&write.target);
        if !is_routine {
            tracing::warn!(object = %write.target, error = message, "cannot write");
        }

        let mut backoff = match self.failures.get(&write.target) {
            Some(earlier) => earlier.backoff,
            None => Backoff::up_to(MAX_RETRY_DELAY),
        };
        let retry_at = now + backoff.step();
        let failure = Failure {
            message: (!is_routine).then_some(message),
            retry_at,
            backoff,
        };
        self.failures.insert(write.target, failure);
        self.dirty.insert(write.owner);
    }

    /// When [`Self::next_writes`] should be called again, even if nothing else happens.
    pub fn next_due(&self) -> Option<Instant> {
        let mut counts_due = self.outdated_counts.next_due(self.verdicts.len());
        if counts_due.is_some() {
            counts_due = counts_due.max(self.statuses_held_until);
        }
        let mut hold_ends = None;
        if !self.held_statuses.is_empty() {
            hold_ends = self.statuses_held_until;
        }

        let times = [
            self.timers.next_due(),
            self.changed_scopes_due,
            counts_due,
            hold_ends,
        ];
        times.into_iter().flatten().min()
    }

    /// Returns the writes to start now. It stops once it has `room` writes, but never in the middle
    /// of an object, so it may return a few more.
    ///
    /// `wall_clock` must be read at the same moment as `now`. If the planner read the clock twice,
    /// a certificate's renewal could be not yet due at the first reading and past at the second. It
    /// would then be neither made nor scheduled.
    pub fn next_writes(
        &mut self,
        room: usize,
        progress_of: &impl Fn(&Scope) -> RolloutProgress,
        now: Instant,
        wall_clock: Timestamp,
    ) -> Vec<Write> {
        if !self.are_statuses_held(now) {
            self.dirty.append(&mut self.held_statuses);
        }
        while let Some(subject) = self.timers.pop_due(now) {
            self.dirty.insert(subject);
        }

        self.look_at_changed_scopes(progress_of, now);

        let mut writes = Vec::new();
        while writes.len() < room
            && let Some((subject, counts)) = self.next_object(now)
        {
            let Some(verdict) = self.verdicts.get(&subject).cloned() else {
                continue;
            };

            let (mut tasks, progress) =
                self.plan_children(&subject, &verdict, progress_of, now, wall_clock);
            tasks.extend(self.plan_status(&subject, &verdict, &progress, counts, now, wall_clock));
            for task in tasks {
                writes.extend(self.try_start(&subject, task, now));
            }
        }
        writes
    }

    /// The next object to look at. Outdated counts come after everything else.
    fn next_object(&mut self, now: Instant) -> Option<(Subject, Counts)> {
        if let Some(subject) = self.dirty.pop_first() {
            return Some((subject, Counts::Queue));
        }
        if self.are_statuses_held(now) {
            return None;
        }

        let subject = self.outdated_counts.pop(self.verdicts.len(), now)?;
        Some((subject, Counts::Write))
    }

    /// Lists what one object needs for its children and then for its revisions. Also returns how
    /// far the object is from being ready.
    fn plan_children(
        &mut self,
        subject: &Subject,
        verdict: &Verdict,
        progress_of: &impl Fn(&Scope) -> RolloutProgress,
        now: Instant,
        wall_clock: Timestamp,
    ) -> (Vec<Task>, Progress) {
        let mut tasks = children::plan(&self.live, subject, verdict, wall_clock);
        let revisions = revisions::plan(&self.live, subject, verdict, wall_clock);
        tasks.extend(revisions.record);

        // `Ready` waits for the tasks so far. They include the new revision, so that a spec that
        // was ever ready survives a restart of the operator.
        let unfinished_child = tasks.first().map(|task| {
            let failure = self.failures.get(&task.target);
            let error = failure.and_then(|failure| failure.message.clone());
            (task.target.clone(), error)
        });
        tasks.extend(revisions.upkeep);

        let certificate = children::certificate(&self.live, verdict);
        if let Some(certificate) = certificate
            && let Ok(wait) = Duration::try_from(wall_clock.duration_until(certificate.renews))
        {
            self.timers.wake_by(subject, now + wait);
        }

        let progress = Progress {
            tallies: verdict.scopes.iter().map(progress_of).collect(),
            child: unfinished_child,
            secret: certificate.map(|certificate| (certificate.expires, certificate.renews)),
        };
        (tasks, progress)
    }

    /// Returns the status write that the object needs now, if any. A status that has to wait is
    /// scheduled for later.
    fn plan_status(
        &mut self,
        subject: &Subject,
        verdict: &Verdict,
        progress: &Progress,
        counts: Counts,
        now: Instant,
        wall_clock: Timestamp,
    ) -> Option<Task> {
        if self.are_statuses_held(now) {
            self.held_statuses.insert(subject.clone());
            return None;
        }

        if progress.obstacle().is_some() {
            self.unready.insert(subject.clone());
        } else {
            self.unready.remove(subject);
        }

        if verdict.accepted.is_ok() && progress.is_pending() {
            let pending_since = *self.pending_since.entry(subject.clone()).or_insert(now);
            let report_at = pending_since + PENDING_GRACE;
            if now < report_at {
                self.timers.wake_by(subject, report_at);
                return None;
            }
        } else {
            self.pending_since.remove(subject);
        }

        let live = self.live.get_with_uid(subject, &verdict.meta.uid)?;
        let current = serde_json::from_str(&live.status).unwrap_or_default();
        let next = status::next(verdict, progress, &current, wall_clock);
        if next == current {
            return None;
        }

        if status::differs_only_in_counts(&current, &next) {
            match counts {
                Counts::Write => self.outdated_counts.count_write(now),
                Counts::Queue => {
                    self.outdated_counts.push(subject, now);
                    return None;
                }
            }
        }

        let events =
            event::for_new_problems(subject.kind, verdict, progress, &current, &next, wall_clock);
        Some(Task::new(subject, Action::Status(next, events)))
    }

    /// Turns a task into a write, unless its target is in a backoff or has a write outstanding.
    fn try_start(&mut self, owner: &Subject, task: Task, now: Instant) -> Option<Write> {
        let Task { target, action } = task;
        if let Some(failure) = self.failures.get(&target)
            && now < failure.retry_at
        {
            self.timers.wake_by(owner, failure.retry_at);
            return None;
        }
        if self.awaiting_watch.contains(&target) {
            return None;
        }

        self.awaiting_watch.insert(target.clone());
        let live = self.live.get(&target);
        Some(Write {
            resource_version: live.map(|live| live.resource_version.clone()),
            target,
            owner: owner.clone(),
            action,
        })
    }

    fn are_statuses_held(&self, now: Instant) -> bool {
        self.statuses_held_until.is_some_and(|until| now < until)
    }
}

/// The API server's own message if it refused the write, and otherwise the chain of causes.
fn failure_message(error: &anyhow::Error) -> String {
    match error.downcast_ref() {
        Some(kube::Error::Api(status)) => status.message.clone(),
        _ => format!("{error:#}"),
    }
}

/// Whether the write failed only because the object has changed or was deleted since the watch last
/// reported it. That is routine, and the watch is about to catch up.
fn is_caused_by_stale_view(error: &anyhow::Error, action: &Action) -> bool {
    let Some(kube::Error::Api(status)) = error.downcast_ref() else {
        return false;
    };
    match status.code {
        409 => true,
        404 => matches!(action, Action::Status(..) | Action::Delete),
        _ => false,
    }
}

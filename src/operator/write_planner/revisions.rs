//! Plans the writes that keep an object's history of ControllerRevisions.

use std::collections::BTreeSet;

use jiff::Timestamp;
use serde_json::Value;

use super::Task;
use super::live_objects::LiveObjects;
use crate::operator::event;
use crate::operator::revision::{self, StoredRevision};
use crate::operator::write::Action;
use crate::translate::compile::resolve::is_child;
use crate::translate::compile::verdict::Detail;
use crate::translate::compile::{Verdict, owner_references};
use crate::translate::store::{Kind, Subject};

#[derive(Default)]
pub(super) struct RevisionTasks {
    /// Records the current spec as a new revision.
    pub(super) record: Option<Task>,
    /// Adopts orphaned revisions, or deletes the oldest ones. `Ready` does not wait for these.
    pub(super) upkeep: Vec<Task>,
}

pub(super) fn plan(
    live: &LiveObjects,
    owner: &Subject,
    verdict: &Verdict,
    now: Timestamp,
) -> RevisionTasks {
    let mut tasks = RevisionTasks::default();

    // The list of the owner's revisions is incomplete until its orphans are adopted.
    let orphans = orphans(live, owner, &verdict.meta.uid);
    if !orphans.is_empty() {
        let references = owner_references(owner.kind, &verdict.meta);
        for orphan in orphans {
            let action = Action::Adopt(references.clone());
            tasks.upkeep.push(Task::new(orphan, action));
        }
        return tasks;
    }

    let stored = revision::list(&verdict.meta, live.children_of(owner));
    tasks.record = record_current_spec(live, owner, verdict, stored.last(), now);
    for expired in stored
        .iter()
        .rev()
        .skip(revision::how_many_kept(owner.kind))
    {
        tasks
            .upkeep
            .push(Task::new(expired.subject, Action::Delete));
    }

    // Revisions from before a restore are needed only until the object has one of its own.
    if !stored.is_empty() {
        for child in revisions_of(live, owner) {
            if !stored.iter().any(|own| own.subject == child) {
                tasks.upkeep.push(Task::new(child, Action::Delete));
            }
        }
    }
    tasks
}

fn revisions_of<'a>(live: &'a LiveObjects, owner: &Subject) -> impl Iterator<Item = &'a Subject> {
    live.children_of(owner)
        .filter(|child| child.kind == Kind::ControllerRevision)
}

/// The owner's revisions that have no owner reference. Each knows its owner by UID or by name.
fn orphans<'a>(live: &'a LiveObjects, owner: &Subject, uid: &str) -> BTreeSet<&'a Subject> {
    let mut orphans: BTreeSet<&Subject> = live.orphans_of(uid).iter().collect();
    for child in revisions_of(live, owner) {
        if live
            .get(child)
            .is_some_and(|revision| revision.orphan_of.is_some())
        {
            orphans.insert(child);
        }
    }
    orphans
}

/// A route needs no revision if it is another controller's, or if Bowline generates it.
fn is_route_without_revisions(verdict: &Verdict) -> bool {
    let Detail::Route { parents, .. } = &verdict.detail else {
        return false;
    };
    parents.is_empty() || is_child(&verdict.meta)
}

/// Returns `None` if the spec is not accepted, or already has a revision.
fn record_current_spec(
    live: &LiveObjects,
    owner: &Subject,
    verdict: &Verdict,
    latest: Option<&StoredRevision>,
    now: Timestamp,
) -> Option<Task> {
    let meta = &verdict.meta;
    let is_recorded = latest.is_some_and(|latest| latest.generation >= meta.generation);
    if verdict.accepted.is_err()
        || meta.deleting
        || is_recorded
        || is_route_without_revisions(verdict)
    {
        return None;
    }

    // The live spec must be the one that the verdict is about.
    let applied = live.get_with_uid(owner, &meta.uid)?.applied.as_deref()?;
    if applied.generation != meta.generation {
        return None;
    }

    let revision = revision::manifest(owner.kind, meta, applied);
    let events = match latest {
        Some(latest) => removed_guard_events(live, owner, verdict, latest.subject, now),
        None => Vec::new(),
    };
    let action = Action::Record(revision.value(), events);
    Some(Task::new(&revision.subject, action))
}

/// Returns an Event for each guard, such as `allow`, that the latest revision has and the current
/// spec lacks.
fn removed_guard_events(
    live: &LiveObjects,
    owner: &Subject,
    verdict: &Verdict,
    latest_revision: &Subject,
    now: Timestamp,
) -> Vec<Value> {
    let Some(before) = live.get(latest_revision) else {
        return Vec::new();
    };
    let Some(after) = live.get(owner) else {
        return Vec::new();
    };

    let is_exposed = matches!(verdict.detail, Detail::Service { exposed: true });
    let notes = before.guards.removed_in(after.guards, is_exposed);
    notes
        .map(|note| event::warning(owner.kind, &verdict.meta, "GuardRemoved", &note, now))
        .collect()
}

//! The write planner's view of the cluster: each object as the watches last reported it.

use std::collections::HashMap;

use jiff::Timestamp;
use serde_json::Value;

use crate::input::watch::Live;
use crate::operator::drift;
use crate::translate::compile::Child;
use crate::translate::store::Subject;
use crate::util::sets::Index;

#[derive(Default)]
pub(super) struct LiveObjects {
    objects: HashMap<Subject, Box<Live>>,
    children_by_owner: Index<Subject, Subject>,
    /// The revisions that have lost their owner reference.
    orphans_by_owner_uid: Index<Box<str>, Subject>,
    no_op_applies: HashMap<Subject, NoOpApply>,
}

/// A manifest that differs from the live child, although applying it changed nothing. It is
/// remembered so that it is not applied over and over.
struct NoOpApply {
    manifest: Value,
    resource_version: String,
}

impl LiveObjects {
    /// Adds an object. An earlier version of it must be removed first.
    pub(super) fn insert(&mut self, subject: Subject, live: Live) {
        if let Some((owner, _)) = &live.child {
            self.children_by_owner.add([owner], &subject);
        }
        self.orphans_by_owner_uid.add(&live.orphan_of, &subject);
        self.objects.insert(subject, Box::new(live));
    }

    pub(super) fn remove(&mut self, subject: &Subject) -> Option<Box<Live>> {
        self.no_op_applies.remove(subject);
        let live = self.objects.remove(subject)?;

        if let Some((owner, _)) = &live.child {
            self.children_by_owner.remove([owner], subject);
        }
        self.orphans_by_owner_uid.remove(&live.orphan_of, subject);
        Some(live)
    }

    pub(super) fn get(&self, subject: &Subject) -> Option<&Live> {
        self.objects.get(subject).map(Box::as_ref)
    }

    /// Like [`Self::get`], but ignores another object that merely has the same name.
    pub(super) fn get_with_uid(&self, subject: &Subject, uid: &str) -> Option<&Live> {
        self.get(subject).filter(|live| live.uid == uid)
    }

    pub(super) fn children_of(&self, owner: &Subject) -> impl Iterator<Item = &Subject> {
        self.children_by_owner.get(owner).iter()
    }

    /// The owner's revisions that have lost their owner reference.
    pub(super) fn orphans_of(&self, owner_uid: &str) -> &[Subject] {
        self.orphans_by_owner_uid.get(owner_uid)
    }

    /// Remembers that applying `manifest` to this version of the child changed nothing.
    pub(super) fn note_no_op_apply(
        &mut self,
        child: Subject,
        manifest: Value,
        resource_version: String,
    ) {
        let apply = NoOpApply {
            manifest,
            resource_version,
        };
        self.no_op_applies.insert(child, apply);
    }

    /// Whether the child exists and needs no write.
    pub(super) fn is_up_to_date(&self, child: &Child, now: Timestamp) -> bool {
        let Some(live) = self.get(&child.subject) else {
            return false;
        };
        if let Some(apply) = self.no_op_applies.get(&child.subject)
            && apply.resource_version == live.resource_version
            && apply.manifest == child.value()
        {
            return true;
        }
        drift::is_up_to_date(child, live, now)
    }
}

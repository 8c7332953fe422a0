//! The delta xDS state of one proxy. A session decides what to send next, from what the proxy
//! should have and what it has. This module does no I/O.
//!
//! Only a resource that is not yet in sync has an [`Entry`]. The proxy is known to have every other
//! resource in the view. So neither the memory nor the work for a change depends on the size of the
//! configuration.

mod entry;
mod rejections;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use envoy_types::pb::envoy::service::discovery::v3::DeltaDiscoveryRequest;

use self::entry::{Entry, UNKNOWN_VERSION, is_named};
use self::rejections::Rejections;
use super::catalog::Delivery;
use super::progress::Lag;
use super::view::View;
use crate::model::Scope;
use crate::translate::envoy::{Bundle, Kind, Resource, Stage};

/// A proxy can name resources that are not in its view. To bound the memory that this takes, such
/// names are ignored once the session has this many entries.
const MAX_ENTRIES_FOR_UNKNOWN_NAMES: usize = 50_000;
/// For the same reason, such a name is ignored if it is longer than this.
const MAX_UNKNOWN_NAME_LENGTH: usize = 512;

/// One response to the proxy.
#[derive(Debug, PartialEq)]
pub struct Push {
    pub kind: Kind,
    pub nonce: u64,
    pub resources: Vec<Arc<Resource>>,
    pub removed: Vec<Arc<str>>,
}

/// The entries by the kind and the name of their resource.
type Entries = BTreeMap<(Kind, Arc<str>), Entry>;

#[derive(Default)]
pub struct Session {
    view: View,
    entries: Entries,
    /// The kinds that the proxy has sent a request for.
    requested_kinds: BTreeSet<Kind>,
    /// The kinds for which Envoy is waiting for a first response, even an empty one.
    unanswered_kinds: BTreeSet<Kind>,
    last_nonce: u64,
    may_be_serving: bool,
    has_ever_rejected: bool,
}

impl Session {
    /// Applies changes to what the proxy should have.
    pub fn update(&mut self, delivery: Delivery) {
        if delivery.is_empty() {
            return;
        }

        let mut added = Vec::new();
        for (id, new) in delivery {
            let old = self.view.replace(&id, new.clone());

            for resource in difference(old.as_deref(), new.as_deref()) {
                let key = (resource.kind, resource.name.clone());
                let entry = self
                    .entries
                    .entry(key)
                    .or_insert_with(|| Entry::settled(resource, &id));
                entry.wanted = None;
            }
            for resource in difference(new.as_deref(), old.as_deref()) {
                added.push((id.clone(), resource.clone()));
            }
        }

        // Additions come after all removals, because a resource may have moved to another bundle.
        for (id, resource) in added {
            let key = (resource.kind, resource.name.clone());
            let entry = self.entries.entry(key).or_default();
            entry.wanted = Some(resource);
            entry.bundle = Some(id);
        }

        self.drop_settled_entries();
    }

    /// Handles a request from the proxy. If the request rejects a push of a single resource,
    /// returns the name of that resource.
    pub fn receive(&mut self, request: &DeltaDiscoveryRequest) -> Option<Arc<str>> {
        let kind = Kind::ALL
            .into_iter()
            .find(|kind| kind.type_url() == request.type_url)?;

        let is_first_request = self.requested_kinds.insert(kind);
        if is_first_request && !is_named(kind) {
            self.unanswered_kinds.insert(kind);
        }

        let rejected_name = self.record_answer(kind, request);
        if is_named(kind) {
            self.update_subscriptions(kind, request);
        }
        self.record_initial_versions(kind, request);

        self.drop_settled_entries();
        rejected_name
    }

    /// Records the ACK or NACK in a request, if it has one. Returns the name of the rejected
    /// resource if the push held no other.
    fn record_answer(&mut self, kind: Kind, request: &DeltaDiscoveryRequest) -> Option<Arc<str>> {
        let nonce: u64 = request.response_nonce.parse().ok()?;

        let mut pushed = Vec::new();
        for ((entry_kind, name), entry) in &mut self.entries {
            if *entry_kind == kind && entry.in_flight.is_some_and(|push| push.nonce == nonce) {
                pushed.push((name, entry));
            }
        }

        let Some(error) = &request.error_detail else {
            for (_, entry) in pushed {
                entry.mark_acknowledged();
            }
            return None;
        };

        self.has_ever_rejected = true;
        if let [(name, entry)] = pushed.as_mut_slice() {
            entry.mark_rejected(shorten_error(&error.message).into());
            return Some(Arc::clone(name));
        }

        // A NACK does not say which resource is at fault, so each is sent again on its own.
        for (_, entry) in pushed {
            entry.mark_suspect(kind);
        }
        None
    }

    fn update_subscriptions(&mut self, kind: Kind, request: &DeltaDiscoveryRequest) {
        for name in &request.resource_names_unsubscribe {
            if let Some(entry) = self.entry_for(kind, name) {
                entry.unsubscribe();
            }
        }
        for name in &request.resource_names_subscribe {
            if let Some(entry) = self.entry_for(kind, name) {
                entry.subscribe();
            }
        }
    }

    /// Records the versions that a proxy says it already has when it reconnects.
    fn record_initial_versions(&mut self, kind: Kind, request: &DeltaDiscoveryRequest) {
        for (name, version) in &request.initial_resource_versions {
            self.may_be_serving = true;
            let Some(entry) = self.entry_for(kind, name) else {
                continue;
            };
            entry.held = Some(u64::from_str_radix(version, 16).unwrap_or(UNKNOWN_VERSION));

            // Endpoints are always sent again. Their cluster may have been warming when the last
            // stream ended, in which case it is still waiting for them.
            entry.awaited = kind == Kind::Endpoints && entry.wanted.is_some();
        }
    }

    /// Returns the entry for a resource, and creates it if needed. Returns `None` if the resource
    /// is not in the view and the limits on unknown names forbid a new entry.
    fn entry_for(&mut self, kind: Kind, name: &str) -> Option<&mut Entry> {
        let key = (kind, Arc::from(name));
        if self.entries.contains_key(&key) {
            return self.entries.get_mut(&key);
        }

        let may_add_unknown_name = self.entries.len() < MAX_ENTRIES_FOR_UNKNOWN_NAMES
            && name.len() <= MAX_UNKNOWN_NAME_LENGTH;
        let entry = match self.view.find_resource(kind, name) {
            Some((bundle, resource)) => Entry::settled(resource, bundle),
            None if may_add_unknown_name => Entry::default(),
            None => return None,
        };
        Some(self.entries.entry(key).or_insert(entry))
    }

    fn drop_settled_entries(&mut self) {
        self.entries
            .retain(|(kind, _), entry| !entry.is_settled(*kind));

        // A `BTreeMap` that has become empty keeps its last node allocated. `clear` frees it.
        if self.entries.is_empty() {
            self.entries.clear();
        }
    }

    /// Returns the next response to send, if there is one, and records it as sent.
    pub fn next_push(&mut self) -> Option<Push> {
        // The view is empty until the pod is known. Even an empty response would then make Envoy
        // start with no configuration.
        if self.view.bundles().is_empty() {
            return None;
        }
        let (kind, names) = self.choose_resources()?;

        self.last_nonce += 1;
        self.unanswered_kinds.remove(&kind);
        let mut push = Push {
            kind,
            nonce: self.last_nonce,
            resources: Vec::new(),
            removed: Vec::new(),
        };
        for name in names {
            self.add_to_push(&mut push, name);
        }
        Some(push)
    }

    fn add_to_push(&mut self, push: &mut Push, name: Arc<str>) {
        let Some(entry) = self.entries.get_mut(&(push.kind, name.clone())) else {
            return;
        };
        entry.mark_sent(push.nonce);

        let Some(resource) = entry.wanted.clone() else {
            push.removed.push(name);
            return;
        };
        self.may_be_serving |= resource.stage == Stage::Ready;
        push.resources.push(resource);

        // When a cluster changes, Envoy waits for its endpoints without asking for them again.
        let changes_cluster = push.kind == Kind::Cluster && entry.held.is_some();
        if changes_cluster
            && let Some(endpoints) = self.entry_for(Kind::Endpoints, &name)
            && endpoints.subscribed
        {
            endpoints.mark_awaited();
        }
    }

    /// Chooses the kind of the next push, and the names of the resources in it.
    fn choose_resources(&self) -> Option<(Kind, Vec<Arc<str>>)> {
        let rejections = self.rejections();
        let current_stage = self.current_stage(&rejections);

        let mut sendable = self
            .entries
            .iter()
            .filter(|((kind, _), entry)| self.can_send(&rejections, current_stage, *kind, entry));
        let Some(((kind, first_name), first_entry)) = sendable.next() else {
            let kind = self.kind_for_empty_push(current_stage)?;
            return Some((kind, Vec::new()));
        };

        // A push holds resources of one kind, and a suspect is sent alone.
        let mut names = vec![first_name.clone()];
        if !first_entry.suspect {
            for ((other_kind, name), entry) in sendable {
                if other_kind == kind && !entry.suspect {
                    names.push(name.clone());
                }
            }
        }
        Some((*kind, names))
    }

    /// The earliest stage that is not finished. Resources of later stages have to wait.
    fn current_stage(&self, rejections: &Rejections) -> Stage {
        let mut earliest = Stage::DropClusters;
        for ((kind, _), entry) in &self.entries {
            if entry.blocks_later_stages(*kind) && self.is_busy(rejections, *kind, entry) {
                earliest = earliest.min(entry.stage(*kind));
            }
        }
        earliest
    }

    fn can_send(
        &self,
        rejections: &Rejections,
        current_stage: Stage,
        kind: Kind,
        entry: &Entry,
    ) -> bool {
        // While a push is unanswered, further changes are merged and not sent. So a proxy that
        // stops reading costs no extra memory.
        if entry.in_flight.is_some() && !entry.awaited && !entry.is_superseded(kind) {
            return false;
        }

        self.requested_kinds.contains(&kind)
            && entry.stage(kind) <= current_stage
            && entry.needs_push(kind)
            && !rejections.holds_back(kind, entry)
    }

    /// Finds a kind that still needs its first response, although there is nothing to put in it.
    /// The first response for listeners has to wait until clusters and endpoints are finished.
    fn kind_for_empty_push(&self, current_stage: Stage) -> Option<Kind> {
        let upstreams_are_finished = current_stage > Stage::Upstream;
        self.unanswered_kinds
            .iter()
            .copied()
            .find(|kind| *kind != Kind::Listener || upstreams_are_finished)
    }

    fn rejections(&self) -> Rejections<'_> {
        // This spares most proxies a walk over all entries.
        if !self.has_ever_rejected {
            return Rejections::default();
        }
        Rejections::find(&self.entries, &self.view)
    }

    /// Whether the proxy has yet to get a resource, or to answer for it.
    fn is_busy(&self, rejections: &Rejections, kind: Kind, entry: &Entry) -> bool {
        entry.in_flight.is_some()
            || (entry.wanted.is_some() && self.expects_first_request(rejections, kind))
            || (entry.needs_push(kind) && !rejections.holds_back(kind, entry))
    }

    /// Whether Envoy has yet to send its first request for a kind that it asks for by name.
    ///
    /// Envoy asks for the resources that a cluster or a listener names before it acknowledges that
    /// parent. So only the first request of a kind has to be waited for, which on a new stream may
    /// come last. It may never come if Envoy has rejected a parent.
    fn expects_first_request(&self, rejections: &Rejections, kind: Kind) -> bool {
        let Some(parent) = kind.parent() else {
            return false;
        };
        !self.requested_kinds.contains(&kind) && !rejections.has_kind(parent)
    }

    /// Whether the proxy came with a configuration, or has been sent what makes it ready.
    pub fn may_be_serving(&self) -> bool {
        self.may_be_serving
    }

    /// Whether the proxy has been sent everything that can be sent, and has answered.
    pub fn is_quiet(&self) -> bool {
        let rejections = self.rejections();
        !self
            .entries
            .iter()
            .any(|((kind, _), entry)| self.is_busy(&rejections, *kind, entry))
    }

    /// The scopes in which the proxy is not up to date. A rejection outranks a pending resource.
    pub fn lags(&self) -> BTreeMap<Scope, Lag> {
        let rejections = self.rejections();
        let mut lags = BTreeMap::new();

        for ((kind, _), entry) in &self.entries {
            if let Some(reason) = entry.rejection() {
                for scope in self.scopes_of(entry) {
                    lags.insert(scope.clone(), Lag::Rejected(reason.clone()));
                }
            } else if self.is_busy(&rejections, *kind, entry) {
                for scope in self.scopes_of(entry) {
                    lags.entry(scope.clone()).or_insert(Lag::Pending);
                }
            }
        }
        lags
    }

    fn scopes_of(&self, entry: &Entry) -> &[Scope] {
        let bundle = entry.bundle.as_ref().and_then(|id| self.view.get(id));
        match bundle {
            Some(bundle) => &bundle.scopes,
            None => &[],
        }
    }
}

/// Cuts an error message from a proxy to a length that is safe to store and to log.
pub fn shorten_error(message: &str) -> String {
    format!("{message:.1024}")
}

/// The resources of `bundle` that `other` lacks, or has in a different version.
fn difference<'a>(
    bundle: Option<&'a Bundle>,
    other: Option<&'a Bundle>,
) -> impl Iterator<Item = &'a Arc<Resource>> {
    let resources = bundle.map(Bundle::resources).unwrap_or_default();
    resources
        .iter()
        .filter(move |resource| version_in(other, resource) != Some(resource.version))
}

/// The version that a bundle has of the resource with the same kind and name.
fn version_in(bundle: Option<&Bundle>, resource: &Resource) -> Option<u64> {
    let counterpart = bundle?.find(resource.kind, &resource.name)?;
    Some(counterpart.version)
}

//! The data behind the catalog's lock, and the operations that keep its indexes consistent.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::{Arc, Weak};

use tokio::sync::Notify;

use super::Profile;
use crate::control_plane::xds::progress::{Lag, RolloutProgress, ScopeWatch};
use crate::model::{Audience, Key, PodId, Scope, Terms};
use crate::pki::issuance::Holding;
use crate::translate::envoy::{Bundle, BundleId};
use crate::util::sets::Index;

pub type StreamId = u64;

#[derive(Default)]
pub struct State {
    pub bundles: HashMap<BundleId, Arc<Bundle>>,
    bundles_by_audience: Index<Audience, BundleId>,
    pub bundles_by_scope: Index<Scope, BundleId>,
    pub pods: HashMap<PodId, Arc<Profile>>,
    /// The certificate terms of each ServiceAccount that has a MeshIdentity.
    pub terms: HashMap<Key, Terms>,
    pub streams: HashMap<StreamId, Stream>,
    streams_by_audience: Index<Audience, StreamId>,
    last_stream_id: StreamId,
    /// The scopes whose rollout progress may have changed since the watches were last notified.
    pub changed_scopes: HashSet<Scope>,
    pub scope_watches: Vec<Weak<ScopeWatch>>,
}

/// What the catalog knows about one xDS stream.
pub struct Stream {
    pub pod: PodId,
    /// `None` until the operator has seen the pod. Nothing is sent to the proxy before that.
    pub profile: Option<Arc<Profile>>,
    /// Whether the stream has been told to end.
    pub evicted: bool,
    /// Whether the proxy has been sent everything, and has answered.
    pub quiet: bool,
    /// Whether rollouts wait for this proxy. They do not wait for one that is still starting, which
    /// gets the latest configuration before it serves anything.
    pub is_counted: bool,
    /// What the agent last reported about its certificate and the roots that it trusts.
    pub holding: Option<Holding>,
    /// The bundles that have changed since the stream's task last took them.
    pub inbox: BTreeSet<BundleId>,
    /// The scopes in which the proxy is not up to date.
    pub lags: BTreeMap<Scope, Lag>,
    /// Wakes the stream's task.
    wake: Arc<Notify>,
}

impl Stream {
    /// The form of the bundle that this stream's pod gets, or `None` if it is not addressed to it.
    pub fn share_of(&self, bundle: &Arc<Bundle>) -> Option<Arc<Bundle>> {
        let own_audiences = &self.profile.as_ref()?.audiences;
        let mut addressed = bundle.audiences.iter();
        if !addressed.any(|audience| own_audiences.contains(audience)) {
            return None;
        }
        Some(bundle.variant_for(own_audiences).unwrap_or(bundle).clone())
    }

    /// Whether the proxy has answered for every bundle that is addressed to it.
    pub fn is_settled(&self) -> bool {
        self.profile.is_some() && self.inbox.is_empty() && self.quiet
    }

    /// Tells the stream's task that a bundle was added, changed or removed.
    fn deliver(&mut self, bundle: &Bundle) {
        self.inbox.insert(bundle.id.clone());

        // The scopes become pending here, and not later in the stream's task. Otherwise the proxy's
        // answer to the previous version could be counted as an answer to this one.
        for scope in &bundle.scopes {
            self.lags.insert(scope.clone(), Lag::Pending);
        }
        self.wake.notify_one();
    }

    /// Counts this stream's proxy in the progress of a scope.
    fn count_in(&self, progress: &mut RolloutProgress, scope: &Scope) {
        let Some(profile) = &self.profile else {
            return;
        };
        if !self.is_counted {
            return;
        }

        match self.lags.get(scope) {
            Some(lag) => progress.count(&profile.name.to_string(), Some(lag)),
            // The name of a proxy that is up to date is not used, so it is not formatted.
            None => progress.count("", None),
        }

        if let Scope::Identity(account) = scope
            && *account == profile.account
            && let Some(holding) = self.holding
        {
            progress.note_certificate(holding.expires, holding.renews);
        }
    }
}

impl State {
    /// Applies the bundles of one publication. A bundle that is both withdrawn and published is
    /// replaced, so that streams hear of it only if it has changed.
    pub fn update_bundles(&mut self, withdrawn: &[BundleId], published: Vec<Bundle>) {
        let published_ids: HashSet<_> = published.iter().map(|bundle| bundle.id.clone()).collect();
        for id in withdrawn {
            if !published_ids.contains(id) {
                self.replace_bundle(id, None);
            }
        }

        for bundle in published {
            let id = bundle.id.clone();
            self.replace_bundle(&id, Some(bundle));
        }
    }

    fn replace_bundle(&mut self, id: &BundleId, new: Option<Bundle>) {
        let current = self.bundles.get(id).map(Arc::as_ref);
        if current == new.as_ref() {
            return;
        }

        if let Some(old) = self.bundles.remove(id) {
            self.bundles_by_audience.remove(&old.audiences, id);
            self.bundles_by_scope.remove(&old.scopes, id);
            self.announce(&old);
        }
        if let Some(new) = new {
            self.bundles_by_audience.add(&new.audiences, id);
            self.bundles_by_scope.add(&new.scopes, id);
            self.announce(&new);
            self.bundles.insert(id.clone(), Arc::new(new));
        }
    }

    /// Marks a bundle as changed for its scopes, and for the streams in its audiences.
    fn announce(&mut self, bundle: &Bundle) {
        self.changed_scopes.extend(bundle.scopes.iter().cloned());

        for id in self.streams_by_audience.any_of(&bundle.audiences) {
            if let Some(stream) = self.streams.get_mut(&id)
                && stream.profile.is_some()
            {
                stream.deliver(bundle);
            }
        }
    }

    /// Adds a pod. Its proxy may already be connected and waiting for this.
    pub fn add_pod(&mut self, pod: PodId, profile: Profile) {
        self.pods.insert(pod.clone(), Arc::new(profile));
        for id in self.streams_of(&pod) {
            self.activate_stream(id);
        }
    }

    pub fn remove_pod(&mut self, pod: &PodId) {
        self.pods.remove(pod);
        for id in self.streams_of(pod) {
            self.evict_stream(id);
        }
    }

    pub fn streams_of(&self, pod: &PodId) -> Vec<StreamId> {
        let audience = Audience::Pod(pod.clone());
        self.streams_by_audience.any_of([&audience])
    }

    pub fn add_stream(&mut self, pod: PodId, wake: Arc<Notify>) -> StreamId {
        self.last_stream_id += 1;
        let id = self.last_stream_id;

        let audience = Audience::Pod(pod.clone());
        self.streams_by_audience.add(&[audience], &id);

        let stream = Stream {
            pod,
            profile: None,
            evicted: false,
            quiet: false,
            is_counted: false,
            holding: None,
            inbox: BTreeSet::new(),
            lags: BTreeMap::new(),
            wake,
        };
        self.streams.insert(id, stream);

        self.activate_stream(id);
        id
    }

    pub fn remove_stream(&mut self, id: StreamId) {
        self.evict_stream(id);
        if let Some(stream) = self.streams.remove(&id) {
            let audience = Audience::Pod(stream.pod);
            self.streams_by_audience.remove(&[audience], &id);
        }
    }

    /// If a waiting stream's pod is known, adds the stream to the pod's audiences and delivers all
    /// of their bundles.
    fn activate_stream(&mut self, id: StreamId) {
        let Some(stream) = self.streams.get_mut(&id) else {
            return;
        };
        if stream.profile.is_some() || stream.evicted {
            return;
        }
        let Some(profile) = self.pods.get(&stream.pod) else {
            return;
        };

        self.streams_by_audience.add(&profile.audiences, &id);
        for bundle_id in self.bundles_by_audience.any_of(&profile.audiences) {
            if let Some(bundle) = self.bundles.get(&bundle_id) {
                stream.deliver(bundle);
            }
        }
        if stream.is_counted {
            self.changed_scopes.extend(stream.lags.keys().cloned());
        }
        stream.profile = Some(profile.clone());
    }

    /// Ends a stream. The proxy keeps its configuration, which a pod needs while it shuts down.
    pub fn evict_stream(&mut self, id: StreamId) {
        let Some(stream) = self.streams.get_mut(&id) else {
            return;
        };
        stream.evicted = true;
        stream.wake.notify_one();

        let Some(profile) = stream.profile.take() else {
            return;
        };
        self.streams_by_audience.remove(&profile.audiences, &id);

        // The proxy no longer counts in the rollouts of its bundles.
        for bundle_id in self.bundles_by_audience.any_of(&profile.audiences) {
            if let Some(bundle) = self.bundles.get(&bundle_id) {
                self.changed_scopes.extend(bundle.scopes.iter().cloned());
            }
        }
    }

    pub fn rollout_progress(&self, scope: &Scope) -> RolloutProgress {
        let bundle_ids = self.bundles_by_scope.get(scope);
        let bundles: Vec<_> = bundle_ids
            .iter()
            .filter_map(|id| self.bundles.get(id))
            .collect();

        let mut progress = RolloutProgress::default();
        for bundle in &bundles {
            for resource in bundle.resources() {
                progress.revision = progress.revision.wrapping_add(resource.version);
            }
        }

        // Most bundles of a scope have the same audiences.
        let audiences: BTreeSet<_> = bundles
            .iter()
            .flat_map(|bundle| &bundle.audiences)
            .collect();
        for id in self.streams_by_audience.any_of(audiences) {
            if let Some(stream) = self.streams.get(&id) {
                stream.count_in(&mut progress, scope);
            }
        }
        progress
    }

    /// Passes the changed scopes on to every watch, and forgets the watches that were dropped.
    pub fn notify_scope_watches(&mut self) {
        if self.changed_scopes.is_empty() {
            return;
        }
        let changed_scopes = std::mem::take(&mut self.changed_scopes);

        self.scope_watches.retain(|watch| watch.strong_count() > 0);
        for watch in self.scope_watches.iter().filter_map(Weak::upgrade) {
            watch.add(changed_scopes.iter().cloned());
        }
    }
}

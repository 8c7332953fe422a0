//! Matches the published bundles with the connected proxies.
//!
//! A *bundle* is a group of Envoy resources. Its *audiences* say which proxies get it, and its
//! *scopes* say which rollouts wait for those proxies to acknowledge it.

mod state;
mod subscription;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};

use bowline_filter::lock;

use self::state::State;
pub(super) use self::subscription::{Delivery, Subscription};
use super::admission::Admission;
use super::progress::{RolloutProgress, ScopeWatch};
use crate::model::{Audience, Key, PodId, Scope, Terms, Trust};
use crate::pki::rotation::Standing;
use crate::translate::envoy::{self, Bundle, BundleId};

/// Describes a pod whose proxy may connect.
pub struct Profile {
    pub name: Key,
    /// The pod's ServiceAccount.
    pub account: Key,
    /// The proxy gets every bundle that is addressed to one of these.
    pub audiences: Vec<Audience>,
}

/// One atomic change to the catalog. Removals are applied first, so that a name can pass from one
/// owner to another within the same change.
#[derive(Default)]
pub struct Publication {
    /// The bundles to remove.
    pub withdrawn: Vec<BundleId>,
    /// The bundles to add or replace.
    pub bundles: Vec<Bundle>,
    /// The pods to remove. Their streams are ended.
    pub departed: Vec<PodId>,
    /// The pods to add.
    pub arrived: Vec<(PodId, Profile)>,
    /// New certificate terms, by ServiceAccount. `None` removes them.
    pub terms: Vec<(Key, Option<Terms>)>,
}

#[derive(Default)]
pub struct Catalog {
    state: Mutex<State>,
    pub(super) admission: Admission,
}

impl Catalog {
    pub fn publish(&self, publication: Publication) {
        self.change(|state| {
            for pod in &publication.departed {
                state.remove_pod(pod);
            }

            state.update_bundles(&publication.withdrawn, publication.bundles);

            for (pod, profile) in publication.arrived {
                state.add_pod(pod, profile);
            }

            for (account, terms) in publication.terms {
                match terms {
                    Some(terms) => state.terms.insert(account, terms),
                    None => state.terms.remove(&account),
                };
            }
        });
    }

    /// Sends the CA's trust bundle to every agent.
    pub fn publish_trust(&self, trust: &Trust) {
        self.publish(Publication {
            bundles: vec![envoy::trust_bundle(trust)],
            ..Publication::default()
        });
    }

    /// The ID and the name of every pod that has a proxy, whether it is connected or not.
    pub fn pods(&self) -> Vec<(PodId, Key)> {
        self.lock()
            .pods
            .iter()
            .map(|(id, profile)| (id.clone(), profile.name.clone()))
            .collect()
    }

    /// How many proxies are connected to this replica, and how many the mesh has.
    pub(crate) fn connected_and_total(&self) -> (usize, usize) {
        let state = self.lock();
        let streams = state.streams.values();
        let connected = streams.filter(|stream| stream.profile.is_some()).count();
        (connected, state.pods.len())
    }

    /// Ends the streams of up to `count` proxies that are in sync, so that they connect again.
    pub(crate) fn disconnect(&self, count: usize) {
        self.change(|state| {
            let settled = state
                .streams
                .iter()
                .filter(|(_, stream)| stream.is_settled());
            let chosen: Vec<_> = settled.map(|(id, _)| *id).take(count).collect();
            for id in chosen {
                state.evict_stream(id);
            }
        });
    }

    /// What each connected proxy last reported about the roots that it trusts and uses.
    pub fn standings(&self) -> HashMap<PodId, Standing> {
        let state = self.lock();
        let mut standings = HashMap::new();
        for stream in state.streams.values() {
            if let Some(holding) = stream.holding {
                standings.insert(stream.pod.clone(), holding.standing);
            }
        }
        standings
    }

    /// The certificate terms that a MeshIdentity sets for a ServiceAccount.
    pub fn terms(&self, account: &Key) -> Option<Terms> {
        self.lock().terms.get(account).copied()
    }

    /// The rollout progress of a scope, among the proxies that are connected to this replica.
    pub fn tally(&self, scope: &Scope) -> RolloutProgress {
        self.lock().rollout_progress(scope)
    }

    /// Whether the pod's proxy is connected and has answered for all of its configuration.
    pub fn is_settled(&self, pod: &PodId) -> bool {
        let state = self.lock();
        state
            .streams_of(pod)
            .iter()
            .filter_map(|id| state.streams.get(id))
            .any(|stream| stream.is_settled())
    }

    /// The time until which rollout progress may leave out proxies that are queueing to get in
    /// sync.
    pub fn incomplete_until(&self) -> Option<tokio::time::Instant> {
        self.admission.incomplete_until()
    }

    /// Watches for changes in rollout progress. At first, the watch reports every scope as changed.
    pub fn watch_scopes(&self) -> Arc<ScopeWatch> {
        let mut state = self.lock();
        let watch = Arc::new(ScopeWatch::default());
        watch.add(state.bundles_by_scope.keys().cloned());
        state.scope_watches.push(Arc::downgrade(&watch));
        watch
    }

    pub(super) fn subscribe(self: &Arc<Self>, pod: PodId) -> Subscription {
        Subscription::new(self.clone(), pod)
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Changes the state under the lock, and then tells the watches which scopes were affected.
    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.lock();
        let result = change(&mut state);
        state.notify_scope_watches();
        result
    }
}

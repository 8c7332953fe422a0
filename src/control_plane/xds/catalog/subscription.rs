//! The handle through which a stream's task takes changes from the catalog and reports back.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::Notify;

use super::Catalog;
use super::state::{State, StreamId};
use crate::control_plane::xds::progress::Lag;
use crate::model::{PodId, Scope};
use crate::pki::issuance::Holding;
use crate::translate::envoy::{Bundle, BundleId};

/// The bundles that have changed for a stream. `None` means that the bundle was removed, or is no
/// longer addressed to this stream.
pub type Delivery = Vec<(BundleId, Option<Arc<Bundle>>)>;

/// Keeps one stream in the catalog until it is dropped.
pub struct Subscription {
    catalog: Arc<Catalog>,
    stream_id: StreamId,
    wake: Arc<Notify>,
}

impl Subscription {
    pub fn new(catalog: Arc<Catalog>, pod: PodId) -> Self {
        let wake = Arc::new(Notify::new());
        let stream_id = catalog.change(|state| state.add_stream(pod, wake.clone()));
        Self {
            catalog,
            stream_id,
            wake,
        }
    }

    /// Completes when [`Self::take`] may have something new to return.
    pub async fn changed(&self) {
        self.wake.notified().await;
    }

    /// Returns the latest version of every bundle that has changed since the last call, or `None`
    /// if the stream must end.
    pub fn take(&self) -> Option<Delivery> {
        let mut state = self.catalog.lock();
        let State {
            streams, bundles, ..
        } = &mut *state;

        let stream = streams.get_mut(&self.stream_id)?;
        if stream.evicted {
            return None;
        }

        let inbox = std::mem::take(&mut stream.inbox);
        if !inbox.is_empty() {
            stream.quiet = false;
        }

        let mut delivery = Delivery::with_capacity(inbox.len());
        for id in inbox {
            let bundle = bundles.get(&id).and_then(|bundle| stream.share_of(bundle));
            delivery.push((id, bundle));
        }
        Some(delivery)
    }

    /// Records what the agent has reported about its certificate and the roots that it trusts.
    pub fn report_certificate(&self, holding: Holding) {
        self.catalog.change(|state| {
            let Some(stream) = state.streams.get_mut(&self.stream_id) else {
                return;
            };
            stream.holding = Some(holding);

            if let Some(profile) = &stream.profile {
                let scope = Scope::Identity(profile.account.clone());
                state.changed_scopes.insert(scope);
            }
        });
    }

    /// Records the scopes in which the proxy is not up to date. `quiet` says that the proxy has
    /// been sent everything, and has answered.
    pub fn report_progress(&self, lags: BTreeMap<Scope, Lag>, quiet: bool) {
        self.catalog.change(|state| {
            let Some(stream) = state.streams.get_mut(&self.stream_id) else {
                return;
            };
            if !stream.is_counted {
                stream.is_counted = true;
                state.changed_scopes.extend(stream.lags.keys().cloned());
            }
            // If more changes have arrived, this report is already out of date. The stream's task
            // reports again after it has taken them.
            if !stream.inbox.is_empty() {
                return;
            }

            for scope in lags.keys().chain(stream.lags.keys()) {
                if lags.get(scope) != stream.lags.get(scope) {
                    state.changed_scopes.insert(scope.clone());
                }
            }
            stream.lags = lags;
            stream.quiet = quiet;
        });
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.catalog
            .change(|state| state.remove_stream(self.stream_id));
    }
}

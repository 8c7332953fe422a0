//! Runs events through the compiler and the encoder into the xDS catalog.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use super::service_index::ServiceIndex;
use super::xds::{Catalog, Profile, Publication};
use crate::model::{Key, Mesh, Workload};
use crate::translate::compile::{Change, Changes, Compiler, Verdict};
use crate::translate::envoy::{self, Bundle, BundleId, Dialect, Pool, Refusals};
use crate::translate::store::{Event, Store, Subject};

/// [`Engine::alarm`] takes a long wait in steps, because the wall clock may be set in the meantime.
const MAX_SLEEP: Duration = Duration::from_mins(1);

/// The kinds of object in the model. Objects of different kinds may have the same key.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Part {
    Service,
    Gateway,
    PlainService,
    Workload,
    Identity,
}

pub struct Engine {
    mesh: Arc<Mesh>,
    compiler: Compiler,
    catalog: Arc<Catalog>,
    service_index: Arc<ServiceIndex>,
    /// The bundles that were last published for each object of the model.
    published: HashMap<(Part, Key), Vec<BundleId>>,
    /// Lets pods with identical resources share one copy of them, and compresses similar ones.
    pool: Pool,
    /// The addresses of `Strict` services, which a sidecar refuses unless it may call them.
    refusals: Refusals,
}

impl Engine {
    pub fn new(mesh: Mesh) -> Self {
        let compiler = Compiler::new(mesh.clone());

        let mut bundles = Vec::from_iter(envoy::telemetry_bundle(&mesh.telemetry));
        if !mesh.loopback {
            bundles.push(Refusals::listener(&mesh));
        }
        let catalog = Arc::new(Catalog::default());
        catalog.publish(Publication {
            bundles,
            ..Publication::default()
        });

        Self {
            mesh: Arc::new(mesh),
            compiler,
            catalog,
            service_index: Arc::default(),
            published: HashMap::new(),
            pool: Pool::default(),
            refusals: Refusals::default(),
        }
    }

    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    /// The index of the services that have global rate limits or idempotency keys.
    pub fn limits(&self) -> Arc<ServiceIndex> {
        self.service_index.clone()
    }

    pub fn store(&self) -> &Store {
        self.compiler.store()
    }

    /// Records an event. Proxies do not see its effect until [`Self::publish`] is called.
    pub fn apply(&mut self, event: Event) {
        self.compiler.apply(event);
    }

    /// Completes when the passing of time alone, such as a version's sunset, may have produced
    /// something to publish.
    pub async fn alarm(&self) {
        let Some(next_change) = self.compiler.next_change() else {
            return std::future::pending().await;
        };

        // A time in the past gives a negative duration, which becomes zero.
        let remaining = Timestamp::now().duration_until(next_change);
        let wait = Duration::try_from(remaining).unwrap_or_default();
        tokio::time::sleep(wait.min(MAX_SLEEP)).await;
    }

    /// Publishes all events since the last call as one change. Returns the verdicts that changed.
    pub fn publish(&mut self, now: Timestamp) -> Vec<Change<Subject, Verdict>> {
        let changes = self.compiler.compile(now);
        let mut publication = Publication::default();

        self.encode_changes(&changes, &mut publication);
        // A loopback sidecar needs no list, because it refuses every name that it does not know.
        if !self.mesh.loopback {
            self.update_refusals(&changes, &mut publication);
        }

        for Change { key, new, .. } in &changes.services {
            self.service_index
                .set_service(key.to_string(), new.as_ref());
        }
        for change in changes.workloads {
            self.update_pod(change, &mut publication);
        }
        for Change { key, new, .. } in changes.identities {
            publication.terms.push((key, new.as_deref().copied()));
        }

        self.catalog.publish(publication);
        changes.verdicts
    }

    fn encode_changes(&mut self, changes: &Changes, publication: &mut Publication) {
        self.encode_part(
            Part::Service,
            &changes.services,
            publication,
            |dialect, mesh, _, service| dialect.service_bundles(mesh, service),
        );
        self.encode_part(
            Part::Gateway,
            &changes.gateways,
            publication,
            |dialect, _, key, gateway| dialect.gateway_bundles(key, gateway),
        );
        self.encode_part(
            Part::PlainService,
            &changes.plain_services,
            publication,
            |dialect, mesh, key, service| dialect.plain_bundles_in(mesh, key, service),
        );
        self.encode_part(
            Part::Workload,
            &changes.workloads,
            publication,
            |dialect, mesh, _, workload| dialect.workload_bundles(mesh, workload),
        );
        self.encode_part(
            Part::Identity,
            &changes.identities,
            publication,
            |_, _, account, terms| envoy::identity_bundles(account, terms),
        );
    }

    /// Withdraws the old bundles of each changed object, and adds its new ones.
    fn encode_part<T: Send + Sync + 'static>(
        &mut self,
        part: Part,
        changes: &[Change<Key, T>],
        publication: &mut Publication,
        encode: fn(Dialect, &Mesh, &Key, &T) -> Vec<Bundle>,
    ) {
        for Change { key, new, .. } in changes {
            if let Some(old_ids) = self.published.remove(&(part, key.clone())) {
                publication.withdrawn.extend(old_ids);
            }
            let Some(object) = new else {
                continue;
            };

            let mut bundles = encode(Dialect::Current, &self.mesh, key, object);
            bundles.retain(|bundle| !bundle.resources().is_empty() && !bundle.audiences.is_empty());
            for bundle in &mut bundles {
                if part == Part::Workload {
                    bundle.share(&mut self.pool);
                }
                bundle.pack(&mut self.pool);
            }

            // This closure runs later, and only if a proxy of the first release needs the bundles.
            let encode_for_first_release = {
                let mesh = self.mesh.clone();
                let key = key.clone();
                let object = object.clone();
                move || encode(Dialect::First, &mesh, &key, &object)
            };
            Bundle::add_first_dialect(&mut bundles, encode_for_first_release);

            let ids = bundles.iter().map(|bundle| bundle.id.clone()).collect();
            self.published.insert((part, key.clone()), ids);
            publication.bundles.extend(bundles);
        }
    }

    fn update_refusals(&mut self, changes: &Changes, publication: &mut Publication) {
        for Change { key, new, .. } in &changes.services {
            self.refusals.set_service(key, new.as_deref());
        }
        for Change { key, new, .. } in &changes.workloads {
            self.refusals.set_pod(key, new.as_deref());
        }
        publication.bundles.extend(self.refusals.take_changes());
    }

    /// Updates a pod in the service index and, if its audiences have changed, in the catalog.
    fn update_pod(&self, change: Change<Key, Workload>, publication: &mut Publication) {
        let Change { key, old, new } = change;
        self.service_index.replace_pod(old.as_ref(), new.as_ref());

        let old_audiences = old.as_deref().map(Workload::audiences);
        let new_audiences = new.as_deref().map(Workload::audiences);
        if old_audiences == new_audiences {
            return;
        }

        if let Some(old) = old {
            publication.departed.push(old.id.clone());
        }
        if let Some(new) = new {
            let profile = Profile {
                name: key,
                account: new.account.clone(),
                audiences: new.audiences(),
            };
            publication.arrived.push((new.id.clone(), profile));
        }
    }
}

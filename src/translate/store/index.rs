//! The store: a table for each kind, and an index of which objects refer to what. The index keeps
//! the work for one change independent of the size of the cluster.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::decode::{self, UnknownFields};
use super::networking::{Ingress, NetworkPolicy};
use super::object::{EndpointSlice, Namespace, Node};
use super::revision::Revision;
use super::selection::LabelIndex;
use super::{ConfigMap, Declared, Kind, Object, Pod, Secret, Service, Subject, Target};
use crate::api::Spec;
use crate::api::api_version::ApiVersionSpec;
use crate::api::circuit_policy::CircuitPolicySpec;
use crate::api::gateway::tls::BackendTlsSpec;
use crate::api::gateway::{ClassSpec, GatewaySpec, GrantSpec, ListenerSetSpec, RouteSpec};
use crate::api::mesh_identity::MeshIdentitySpec;
use crate::api::mesh_service::MeshServiceSpec;
use crate::api::rate_limit::RateLimitSpec;
use crate::model::{Disabled, Installation, Key, Trust};
use crate::util::sets::SmallSet;

pub type Table<T> = BTreeMap<Key, T>;

/// The entries of `table` in one namespace. Keys sort by namespace first, so no others are visited.
pub fn in_namespace<'a, T>(
    table: &'a Table<T>,
    namespace: &Arc<str>,
) -> impl Iterator<Item = (&'a Key, &'a T)> + use<'a, T> {
    let namespace = namespace.clone();
    let first = Key {
        namespace: namespace.clone(),
        name: "".into(),
    };

    table
        .range(first..)
        .take_while(move |(key, _)| key.namespace == namespace)
}

#[derive(Clone, Default)]
pub struct Store {
    pub mesh_services: Table<Declared<MeshServiceSpec>>,
    pub api_versions: Table<Declared<ApiVersionSpec>>,
    pub rate_limits: Table<Declared<RateLimitSpec>>,
    pub circuit_policies: Table<Declared<CircuitPolicySpec>>,
    pub identities: Table<Declared<MeshIdentitySpec>>,
    pub gateways: Table<Declared<GatewaySpec>>,
    pub classes: Table<Declared<ClassSpec>>,
    pub http_routes: Table<Declared<RouteSpec>>,
    pub grpc_routes: Table<Declared<RouteSpec>>,
    pub(crate) listener_sets: Table<Declared<ListenerSetSpec>>,
    pub(crate) tls_routes: Table<Declared<RouteSpec>>,
    pub(crate) tcp_routes: Table<Declared<RouteSpec>>,
    pub(crate) backend_tls_policies: Table<Declared<BackendTlsSpec>>,
    pub grants: Table<Declared<GrantSpec>>,
    pub secrets: Table<Secret>,
    pub config_maps: Table<ConfigMap>,
    pub slices: Table<EndpointSlice>,
    pub services: Table<Service>,
    pub pods: Table<Pod>,
    pub namespaces: Table<Namespace>,
    pub nodes: Table<Node>,
    pub(crate) ingresses: Table<Ingress>,
    pub(crate) network_policies: Table<NetworkPolicy>,
    pub trust: Option<Arc<Trust>>,
    pub installation: Option<Arc<Installation>>,
    pub(crate) disabled: Disabled,
    pub(crate) keeps_last_good: bool,
    /// The kinds whose CRDs are not installed.
    pub missing: BTreeSet<Kind>,
    /// For each target, the objects that refer to it. This is the reverse of [`Store::targets`].
    referrers: BTreeMap<Target, SmallSet<Subject>>,
    pub(super) labels: LabelIndex,
    /// How many pods run as each ServiceAccount.
    pub(super) pods_by_account: Table<usize>,
}

impl Store {
    pub fn has_gateway_api(&self) -> bool {
        !self.disabled.gateways
            && !self.missing.contains(&Kind::Gateway)
            && !self.missing.contains(&Kind::HttpRoute)
    }

    /// Whether the pods run on one machine's loopback addresses, as in `bowline dev`. Either all
    /// pods do or none does, so it is enough to look at one.
    pub fn has_loopback_pods(&self) -> bool {
        let first_pod = self.pods.values().next();
        first_pod.is_some_and(|pod| pod.loopback.is_some())
    }

    /// The zone of the pod's node.
    pub(crate) fn zone_of(&self, pod: &Pod) -> Option<Arc<str>> {
        let node = pod.node.as_deref()?;
        self.nodes.get(&Key::new(node, node))?.zone.clone()
    }

    /// Looks up a route. Returns `None` for a subject of any other kind.
    pub fn route(&self, subject: &Subject) -> Option<&Declared<RouteSpec>> {
        self.routes(subject.kind)?.get(&subject.key)
    }

    /// The table for one kind of route.
    #[deny(clippy::wildcard_enum_match_arm)]
    pub(crate) fn routes(&self, kind: Kind) -> Option<&Table<Declared<RouteSpec>>> {
        match kind {
            Kind::HttpRoute => Some(&self.http_routes),
            Kind::GrpcRoute => Some(&self.grpc_routes),
            Kind::TlsRoute => Some(&self.tls_routes),
            Kind::TcpRoute => Some(&self.tcp_routes),
            Kind::ListenerSet
            | Kind::BackendTlsPolicy
            | Kind::MeshService
            | Kind::ApiVersion
            | Kind::RateLimit
            | Kind::CircuitPolicy
            | Kind::MeshIdentity
            | Kind::GatewayClass
            | Kind::Gateway
            | Kind::ReferenceGrant
            | Kind::Service
            | Kind::EndpointSlice
            | Kind::Pod
            | Kind::Namespace
            | Kind::Node
            | Kind::Ingress
            | Kind::NetworkPolicy
            | Kind::Deployment
            | Kind::StatefulSet
            | Kind::DaemonSet
            | Kind::Job
            | Kind::CronJob
            | Kind::ControllerRevision
            | Kind::ConfigMap
            | Kind::ServiceAccount
            | Kind::PodDisruptionBudget
            | Kind::Secret
            | Kind::Event => None,
        }
    }

    /// The Secrets and ConfigMaps that have to be read because some object refers to them.
    pub fn named(&self) -> BTreeSet<Subject> {
        let mut named = BTreeSet::new();

        // `Target::Named` sorts last, so a walk from the end can stop at the first other target.
        for target in self.referrers.keys().rev() {
            let Target::Named(subject) = target else {
                break;
            };
            named.insert(subject.clone());
        }
        named
    }

    /// Adds or replaces an object. Returns whether anything changed.
    #[deny(clippy::wildcard_enum_match_arm)]
    pub fn upsert(&mut self, object: Object) -> bool {
        self.change_and_reindex(&object.subject(), |store| match object {
            Object::MeshService(object) => put_declared(&mut store.mesh_services, object),
            Object::ApiVersion(object) => put_declared(&mut store.api_versions, object),
            Object::RateLimit(object) => put_declared(&mut store.rate_limits, object),
            Object::CircuitPolicy(object) => put_declared(&mut store.circuit_policies, object),
            Object::MeshIdentity(object) => put_declared(&mut store.identities, object),
            Object::GatewayClass(object) => put_declared(&mut store.classes, object),
            Object::Gateway(object) => put_declared(&mut store.gateways, object),
            Object::HttpRoute(object) => put_declared(&mut store.http_routes, object),
            Object::GrpcRoute(object) => put_declared(&mut store.grpc_routes, object),
            Object::ListenerSet(object) => put_declared(&mut store.listener_sets, object),
            Object::TlsRoute(object) => put_declared(&mut store.tls_routes, object),
            Object::TcpRoute(object) => put_declared(&mut store.tcp_routes, object),
            Object::BackendTlsPolicy(object) => {
                put_declared(&mut store.backend_tls_policies, object)
            }
            Object::ReferenceGrant(object) => put_declared(&mut store.grants, object),

            Object::Service(service) => put(&mut store.services, service.meta.key.clone(), service),
            Object::EndpointSlice(slice) => put(&mut store.slices, slice.key.clone(), slice),
            Object::Pod(pod) => put(&mut store.pods, pod.meta.key.clone(), pod),
            Object::Namespace(namespace) => {
                put(&mut store.namespaces, namespace.meta.key.clone(), namespace)
            }
            Object::Node(node) => put(&mut store.nodes, node.key.clone(), node),
            Object::Ingress(ingress) => put(&mut store.ingresses, ingress.key.clone(), ingress),
            Object::NetworkPolicy(policy) => {
                put(&mut store.network_policies, policy.key.clone(), policy)
            }
            Object::ConfigMap(config_map) => put_config_map(&mut store.config_maps, config_map),
            Object::Secret(secret) => put_secret(&mut store.secrets, secret),
        })
    }

    /// Removes an object. Returns whether it was in the store.
    #[deny(clippy::wildcard_enum_match_arm)]
    pub fn remove(&mut self, subject: &Subject) -> bool {
        let key = &subject.key;

        self.change_and_reindex(subject, |store| match subject.kind {
            Kind::MeshService => store.mesh_services.remove(key).is_some(),
            Kind::ApiVersion => store.api_versions.remove(key).is_some(),
            Kind::RateLimit => store.rate_limits.remove(key).is_some(),
            Kind::CircuitPolicy => store.circuit_policies.remove(key).is_some(),
            Kind::MeshIdentity => store.identities.remove(key).is_some(),
            Kind::GatewayClass => store.classes.remove(key).is_some(),
            Kind::Gateway => store.gateways.remove(key).is_some(),
            Kind::HttpRoute => store.http_routes.remove(key).is_some(),
            Kind::GrpcRoute => store.grpc_routes.remove(key).is_some(),
            Kind::ListenerSet => store.listener_sets.remove(key).is_some(),
            Kind::TlsRoute => store.tls_routes.remove(key).is_some(),
            Kind::TcpRoute => store.tcp_routes.remove(key).is_some(),
            Kind::BackendTlsPolicy => store.backend_tls_policies.remove(key).is_some(),
            Kind::ReferenceGrant => store.grants.remove(key).is_some(),
            Kind::Service => store.services.remove(key).is_some(),
            Kind::EndpointSlice => store.slices.remove(key).is_some(),
            Kind::Pod => store.pods.remove(key).is_some(),
            Kind::Namespace => store.namespaces.remove(key).is_some(),
            Kind::Node => store.nodes.remove(key).is_some(),
            Kind::Ingress => store.ingresses.remove(key).is_some(),
            Kind::NetworkPolicy => store.network_policies.remove(key).is_some(),
            Kind::ConfigMap => store.config_maps.remove(key).is_some(),
            Kind::Secret => store.secrets.remove(key).is_some(),
            // The store has no table for these kinds.
            Kind::Deployment
            | Kind::StatefulSet
            | Kind::DaemonSet
            | Kind::Job
            | Kind::CronJob
            | Kind::ControllerRevision
            | Kind::ServiceAccount
            | Kind::PodDisruptionBudget
            | Kind::Event => false,
        })
    }

    /// Records the object's newest spec as accepted. That spec stays in effect if a later one is
    /// rejected.
    #[deny(clippy::wildcard_enum_match_arm)]
    pub fn accept(&mut self, subject: &Subject) {
        let key = &subject.key;

        self.change_and_reindex(subject, |store| match subject.kind {
            Kind::MeshService => accept_newest(&mut store.mesh_services, key),
            Kind::ApiVersion => accept_newest(&mut store.api_versions, key),
            Kind::RateLimit => accept_newest(&mut store.rate_limits, key),
            Kind::CircuitPolicy => accept_newest(&mut store.circuit_policies, key),
            Kind::MeshIdentity => accept_newest(&mut store.identities, key),
            Kind::GatewayClass => accept_newest(&mut store.classes, key),
            Kind::Gateway => accept_newest(&mut store.gateways, key),
            Kind::HttpRoute => accept_newest(&mut store.http_routes, key),
            Kind::GrpcRoute => accept_newest(&mut store.grpc_routes, key),
            Kind::ListenerSet => accept_newest(&mut store.listener_sets, key),
            Kind::TlsRoute => accept_newest(&mut store.tls_routes, key),
            Kind::TcpRoute => accept_newest(&mut store.tcp_routes, key),
            Kind::BackendTlsPolicy => accept_newest(&mut store.backend_tls_policies, key),
            Kind::ReferenceGrant => accept_newest(&mut store.grants, key),
            // These kinds are not `Declared`, so they have no accepted spec.
            Kind::Service
            | Kind::EndpointSlice
            | Kind::Pod
            | Kind::Namespace
            | Kind::Node
            | Kind::Ingress
            | Kind::NetworkPolicy
            | Kind::Deployment
            | Kind::StatefulSet
            | Kind::DaemonSet
            | Kind::Job
            | Kind::CronJob
            | Kind::ControllerRevision
            | Kind::ConfigMap
            | Kind::ServiceAccount
            | Kind::PodDisruptionBudget
            | Kind::Secret
            | Kind::Event => {}
        });
    }

    /// Adopts a spec that an earlier run or another replica of the operator accepted, if it is
    /// newer than the accepted spec in the store. Returns whether anything changed.
    #[deny(clippy::wildcard_enum_match_arm)]
    pub fn restore(&mut self, revision: &Revision) -> bool {
        self.change_and_reindex(&revision.owner, |store| match revision.owner.kind {
            Kind::MeshService => restore_accepted(&mut store.mesh_services, revision),
            Kind::ApiVersion => restore_accepted(&mut store.api_versions, revision),
            Kind::RateLimit => restore_accepted(&mut store.rate_limits, revision),
            Kind::CircuitPolicy => restore_accepted(&mut store.circuit_policies, revision),
            Kind::MeshIdentity => restore_accepted(&mut store.identities, revision),
            Kind::GatewayClass => restore_accepted(&mut store.classes, revision),
            Kind::Gateway => restore_accepted(&mut store.gateways, revision),
            Kind::HttpRoute => restore_accepted(&mut store.http_routes, revision),
            Kind::GrpcRoute => restore_accepted(&mut store.grpc_routes, revision),
            Kind::ListenerSet => restore_accepted(&mut store.listener_sets, revision),
            Kind::TlsRoute => restore_accepted(&mut store.tls_routes, revision),
            Kind::TcpRoute => restore_accepted(&mut store.tcp_routes, revision),
            Kind::BackendTlsPolicy => restore_accepted(&mut store.backend_tls_policies, revision),
            Kind::ReferenceGrant => restore_accepted(&mut store.grants, revision),
            // These kinds are not `Declared`, so they have no accepted spec.
            Kind::Service
            | Kind::EndpointSlice
            | Kind::Pod
            | Kind::Namespace
            | Kind::Node
            | Kind::Ingress
            | Kind::NetworkPolicy
            | Kind::Deployment
            | Kind::StatefulSet
            | Kind::DaemonSet
            | Kind::Job
            | Kind::CronJob
            | Kind::ControllerRevision
            | Kind::ConfigMap
            | Kind::ServiceAccount
            | Kind::PodDisruptionBudget
            | Kind::Secret
            | Kind::Event => false,
        })
    }

    /// The objects that refer to `target`.
    pub fn referrers(&self, target: &Target) -> impl Iterator<Item = &Subject> + use<'_> {
        let referrers = self.referrers.get(target);
        referrers.into_iter().flat_map(SmallSet::as_slice)
    }

    /// The objects in `table` whose newest or last accepted spec refers to `target`, oldest first.
    /// `kind` is the kind that the table holds.
    pub fn attached<'a, S>(
        &self,
        kind: Kind,
        table: &'a Table<Declared<S>>,
        target: &Target,
    ) -> Vec<&'a Declared<S>> {
        let mut objects: Vec<_> = self
            .referrers(target)
            .filter(|subject| subject.kind == kind)
            .filter_map(|subject| table.get(&subject.key))
            .collect();

        objects.sort_by_key(|object| object.meta.age());
        objects
    }

    /// Runs `change`, which may alter what `subject` refers to, and keeps the index up to date.
    fn change_and_reindex<T>(
        &mut self,
        subject: &Subject,
        change: impl FnOnce(&mut Self) -> T,
    ) -> T {
        self.remove_from_index(subject);
        self.remove_labels_from_index(subject);
        self.remove_account_from_index(subject);

        let result = change(self);

        self.add_to_index(subject);
        self.add_labels_to_index(subject);
        self.add_account_to_index(subject);
        result
    }

    fn remove_from_index(&mut self, subject: &Subject) {
        for target in self.targets(subject) {
            let Some(referrers) = self.referrers.get_mut(&target) else {
                continue;
            };

            referrers.remove(subject);
            if referrers.is_empty() {
                self.referrers.remove(&target);
            }
        }
    }

    fn add_to_index(&mut self, subject: &Subject) {
        for target in self.targets(subject) {
            let referrers = self.referrers.entry(target).or_default();
            referrers.insert(subject.clone());
        }
    }
}

/// Stores an object. Returns whether it differs from what the table held.
fn put<T: PartialEq>(table: &mut Table<T>, key: Key, object: T) -> bool {
    let changed = table.get(&key) != Some(&object);
    if changed {
        table.insert(key, object);
    }
    changed
}

/// Like [`put`], but keeps the object's last accepted spec.
fn put_declared<S: PartialEq>(table: &mut Table<Declared<S>>, mut object: Declared<S>) -> bool {
    // An object that was deleted and created again has a new UID, and inherits nothing.
    if let Some(old) = table.get(&object.meta.key)
        && old.meta.uid == object.meta.uid
    {
        object.accepted = old.accepted.clone();
        object.accepted_generation = old.accepted_generation;
    }

    put(table, object.meta.key.clone(), object)
}

/// Like [`put`], but keeps the Secret's last usable certificate if the update has none.
fn put_secret(table: &mut Table<Secret>, mut secret: Secret) -> bool {
    if secret.certificate.is_none()
        && let Some(old) = table.get(&secret.meta.key)
        && old.meta.uid == secret.meta.uid
    {
        secret.certificate = old.certificate.clone();
    }

    put(table, secret.meta.key.clone(), secret)
}

/// Like [`put`], but keeps the ConfigMap's last usable descriptors if the update has none.
fn put_config_map(table: &mut Table<ConfigMap>, mut config_map: ConfigMap) -> bool {
    if config_map.descriptors.is_none()
        && let Some(old) = table.get(&config_map.meta.key)
        && old.meta.uid == config_map.meta.uid
    {
        config_map.descriptors = old.descriptors.clone();
    }

    put(table, config_map.meta.key.clone(), config_map)
}

fn accept_newest<S>(table: &mut Table<Declared<S>>, key: &Key) {
    if let Some(object) = table.get_mut(key) {
        object.accepted = object.spec.clone();
        object.accepted_generation = object.meta.generation;
    }
}

/// Returns whether the revision became its owner's accepted spec.
fn restore_accepted<S: Spec>(table: &mut Table<Declared<S>>, revision: &Revision) -> bool {
    let Some(object) = table.get_mut(&revision.owner.key) else {
        return false;
    };
    let has_newer = object.accepted.is_some() && revision.generation <= object.accepted_generation;
    if object.meta.uid != revision.uid || has_newer {
        return false;
    }

    let spec = serde_json::from_str(&revision.spec).unwrap_or_default();
    let stored = decode::declared(object.meta.clone(), &spec, UnknownFields::Ignore);
    if stored.fault.is_some() {
        return false;
    }

    object.accepted = stored.spec;
    object.accepted_generation = revision.generation;
    true
}

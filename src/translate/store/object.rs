//! The objects in the store. They have only the fields that the compiler reads, so memory use stays
//! low and a change to any other field causes no work.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use jiff::Timestamp;

use super::networking::{Ingress, NetworkPolicy};
use super::{ConfigMap, Kind, Secret, Subject};
use crate::api::Fault;
use crate::api::api_version::ApiVersionSpec;
use crate::api::circuit_policy::CircuitPolicySpec;
use crate::api::gateway::tls::BackendTlsSpec;
use crate::api::gateway::{ClassSpec, GatewaySpec, GrantSpec, ListenerSetSpec, RouteSpec};
use crate::api::mesh_identity::MeshIdentitySpec;
use crate::api::mesh_service::{MeshServiceSpec, TargetPort};
use crate::api::rate_limit::RateLimitSpec;
use crate::model::{Key, Locality};

/// Set to `enabled` on a namespace or a pod to get the sidecar, or `disabled` on a pod to opt out.
pub const INJECT_LABEL: &str = "bowline.dev/inject";
/// The container whose presence means that a pod has a proxy.
pub const PROXY_CONTAINER: &str = "bowline-proxy";
/// Names the Gateway that a pod is a replica of.
pub const GATEWAY_LABEL: &str = "bowline.dev/gateway";

/// Kubernetes gives each pod of a StatefulSet this label, with the pod's own name.
pub(crate) const POD_NAME_LABEL: &str = "statefulset.kubernetes.io/pod-name";

/// A pod annotation that sets the memory limit of the pod's sidecar.
pub const MEMORY_LIMIT_ANNOTATION: &str = "bowline.dev/proxy-memory-limit";
/// Every object that Bowline creates has this label, with the value `bowline`.
pub const MANAGED_BY_LABEL: &str = "app.kubernetes.io/managed-by";
/// A digest of what Bowline applied to an object that it made.
pub const DIGEST_ANNOTATION: &str = "bowline.dev/digest";
/// On a gateway's Deployment: the number of replicas that the chart or the Gateway last asked for.
pub(crate) const REPLICAS_ANNOTATION: &str = "bowline.dev/configured-replicas";
/// Gateway API's label for the objects that run a Gateway.
pub const GATEWAY_NAME_LABEL: &str = "gateway.networking.k8s.io/gateway-name";

pub type Labels = BTreeMap<String, String>;

/// The parts of an object's `metadata` that Bowline uses.
#[derive(Clone, Debug, Default, PartialEq, Hash)]
pub struct Meta {
    pub key: Key,
    pub uid: Arc<str>,
    pub generation: i64,
    pub created: Timestamp,
    pub deleting: bool,
    /// Only the annotations that start with `bowline.dev/`, without [`DIGEST_ANNOTATION`].
    pub annotations: Labels,
    /// The owner that is marked as the controller, if Bowline knows its kind.
    pub owner: Option<Box<Owner>>,
}

#[derive(Clone, Debug, PartialEq, Hash)]
pub struct Owner {
    pub subject: Subject,
    pub uid: Arc<str>,
}

impl Meta {
    /// A sort key that puts older objects first. Creation times are in whole seconds, so the name
    /// breaks ties.
    pub fn age(&self) -> (Timestamp, &Key) {
        (self.created, &self.key)
    }
}

/// An object whose spec a user wrote. The spec may be invalid, so the last accepted one is kept
/// too.
#[derive(Clone, Debug, PartialEq)]
pub struct Declared<S> {
    pub meta: Meta,
    /// The newest spec. If `fault` is set, this is only what [`crate::api::Spec::salvage`] kept.
    pub spec: Option<Arc<S>>,
    /// Why the newest spec is invalid.
    pub fault: Option<Fault>,
    /// The last spec that was valid and whose references resolved.
    pub accepted: Option<Arc<S>>,
    pub accepted_generation: i64,
}

impl<S> Declared<S> {
    /// Checks the newest spec, using `resolve` to check its references.
    ///
    /// Returns the spec in effect and the result of the check. If the check fails, the last
    /// accepted spec stays in effect, provided that there is one.
    pub fn judge(
        &self,
        resolve: impl FnOnce(&S) -> Result<(), Fault>,
    ) -> (Option<&S>, Result<(), Fault>) {
        let newest = self.spec.as_deref();
        let verdict = match (&self.fault, newest) {
            (Some(fault), _) => Err(fault.clone()),
            (None, Some(spec)) => resolve(spec),
            (None, None) => Ok(()),
        };

        let in_effect = if verdict.is_ok() {
            newest
        } else {
            self.accepted.as_deref().or(newest)
        };
        (in_effect, verdict)
    }

    /// The newest spec, if it is valid.
    pub fn valid(&self) -> Option<&S> {
        if self.fault.is_some() {
            return None;
        }
        self.spec.as_deref()
    }

    /// Every spec that might be in effect: the newest one, then the last accepted one.
    pub fn candidates(&self) -> impl Iterator<Item = &S> {
        let newest = self.spec.as_deref();
        let accepted = self.accepted.as_deref();
        [newest, accepted].into_iter().flatten()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Service {
    pub meta: Meta,
    pub selector: Labels,
    /// Only the TCP ports.
    pub ports: Vec<ServicePort>,
    pub cluster_ips: Vec<IpAddr>,
    pub headless: bool,
    /// The addresses or host names of its load balancer.
    pub ingress: Vec<String>,
    pub is_load_balancer: bool,
    /// Whether clients outside the cluster reach it, by a load balancer, a node's port or an
    /// external IP address.
    pub is_external: bool,
    /// Whether kube-proxy replaces the address of a client outside the cluster with a node's.
    pub hides_clients: bool,
    /// Whether its pods get traffic even while they are not ready.
    pub publishes_unready: bool,
    /// Whether `sessionAffinity` keeps each client on one pod.
    pub has_affinity: bool,
    pub locality: Locality,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ServicePort {
    pub name: String,
    pub port: u16,
    pub target: TargetPort,
    pub app_protocol: Option<String>,
}

impl ServicePort {
    /// A Service's only port may have no name, and is then known by its number.
    pub(crate) fn name_or_number(&self) -> String {
        if self.name.is_empty() {
            self.port.to_string()
        } else {
            self.name.clone()
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Pod {
    pub meta: Meta,
    pub labels: Labels,
    pub service_account: Arc<str>,
    pub ips: Vec<IpAddr>,
    pub named_ports: Vec<(String, u16)>,
    /// The ports that a Prometheus probably scrapes without going through the agent.
    pub metrics_ports: Vec<u16>,
    /// The pod is ready and is not being deleted.
    pub ready: bool,
    /// The pod is marked as not ready, though its containers last reported that they are ready.
    /// Kubernetes does that to every pod of a node that it has not heard from, for example after an
    /// outage of the API server.
    pub presumed_ready: bool,
    /// The pod is being deleted, but still passes its readiness probes.
    pub serving_while_deleted: bool,
    /// The name of its node.
    pub node: Option<Arc<str>>,
    pub has_proxy: bool,
    pub host_network: bool,
    pub loopback: Option<Box<Loopback>>,
}

/// The loopback addresses that `bowline dev` gives a pod in place of a network of its own.
#[derive(Clone, Debug, PartialEq)]
pub struct Loopback {
    pub outbound: SocketAddr,
    pub tunnel: SocketAddr,
    pub application: SocketAddr,
    /// The address that the pod's plaintext calls come from.
    pub source: IpAddr,
    /// The address that replaces each port that the pod would listen on in a cluster.
    pub ports: BTreeMap<u16, SocketAddr>,
}

impl Pod {
    pub fn matches(&self, selector: &Labels) -> bool {
        selector
            .iter()
            .all(|(key, value)| self.labels.get(key) == Some(value))
    }

    /// The port number that a Service's `targetPort` means on this pod.
    pub fn port(&self, target: &TargetPort) -> Option<u16> {
        match target {
            TargetPort::Number(number) => Some(*number),
            TargetPort::Name(name) => self
                .named_ports
                .iter()
                .find(|(port_name, _)| port_name == name)
                .map(|(_, number)| *number),
        }
    }

    /// The address at which other pods reach `port` of this pod.
    pub fn address(&self, port: u16) -> Option<SocketAddr> {
        match &self.loopback {
            Some(loopback) => loopback.ports.get(&port).copied(),
            None => self.ips.first().map(|ip| SocketAddr::new(*ip, port)),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct EndpointSlice {
    pub key: Key,
    pub service: Key,
    pub ports: Vec<(String, u16)>,
    pub ready: Vec<IpAddr>,
    /// The pods that are being deleted, but still pass their readiness probes.
    pub serving_while_deleted: Vec<IpAddr>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    pub key: Key,
    pub zone: Option<Arc<str>>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Namespace {
    pub meta: Meta,
    pub labels: Labels,
}

impl Namespace {
    /// Whether the namespace's label asks for a sidecar in its pods.
    pub fn injects(&self) -> bool {
        self.labels
            .get(INJECT_LABEL)
            .is_some_and(|value| value == "enabled")
    }
}

/// Any object that the store can hold.
#[derive(Clone, Debug, PartialEq)]
pub enum Object {
    MeshService(Declared<MeshServiceSpec>),
    ApiVersion(Declared<ApiVersionSpec>),
    RateLimit(Declared<RateLimitSpec>),
    CircuitPolicy(Declared<CircuitPolicySpec>),
    MeshIdentity(Declared<MeshIdentitySpec>),
    Gateway(Declared<GatewaySpec>),
    GatewayClass(Declared<ClassSpec>),
    HttpRoute(Declared<RouteSpec>),
    GrpcRoute(Declared<RouteSpec>),
    ListenerSet(Declared<ListenerSetSpec>),
    TlsRoute(Declared<RouteSpec>),
    TcpRoute(Declared<RouteSpec>),
    BackendTlsPolicy(Declared<BackendTlsSpec>),
    ReferenceGrant(Declared<GrantSpec>),
    EndpointSlice(EndpointSlice),
    Secret(Secret),
    ConfigMap(ConfigMap),
    Service(Service),
    Pod(Pod),
    Namespace(Namespace),
    Node(Node),
    Ingress(Ingress),
    NetworkPolicy(NetworkPolicy),
}

impl Object {
    #[deny(clippy::wildcard_enum_match_arm)]
    pub fn subject(&self) -> Subject {
        match self {
            Self::MeshService(object) => Subject::new(Kind::MeshService, &object.meta.key),
            Self::ApiVersion(object) => Subject::new(Kind::ApiVersion, &object.meta.key),
            Self::RateLimit(object) => Subject::new(Kind::RateLimit, &object.meta.key),
            Self::CircuitPolicy(object) => Subject::new(Kind::CircuitPolicy, &object.meta.key),
            Self::MeshIdentity(object) => Subject::new(Kind::MeshIdentity, &object.meta.key),
            Self::GatewayClass(object) => Subject::new(Kind::GatewayClass, &object.meta.key),
            Self::Gateway(object) => Subject::new(Kind::Gateway, &object.meta.key),
            Self::HttpRoute(object) => Subject::new(Kind::HttpRoute, &object.meta.key),
            Self::GrpcRoute(object) => Subject::new(Kind::GrpcRoute, &object.meta.key),
            Self::ListenerSet(object) => Subject::new(Kind::ListenerSet, &object.meta.key),
            Self::TlsRoute(object) => Subject::new(Kind::TlsRoute, &object.meta.key),
            Self::TcpRoute(object) => Subject::new(Kind::TcpRoute, &object.meta.key),
            Self::BackendTlsPolicy(object) => {
                Subject::new(Kind::BackendTlsPolicy, &object.meta.key)
            }
            Self::ReferenceGrant(object) => Subject::new(Kind::ReferenceGrant, &object.meta.key),
            Self::Service(object) => Subject::new(Kind::Service, &object.meta.key),
            Self::EndpointSlice(object) => Subject::new(Kind::EndpointSlice, &object.key),
            Self::Pod(object) => Subject::new(Kind::Pod, &object.meta.key),
            Self::Namespace(object) => Subject::new(Kind::Namespace, &object.meta.key),
            Self::Node(object) => Subject::new(Kind::Node, &object.key),
            Self::Ingress(object) => Subject::new(Kind::Ingress, &object.key),
            Self::NetworkPolicy(object) => Subject::new(Kind::NetworkPolicy, &object.key),
            Self::ConfigMap(object) => Subject::new(Kind::ConfigMap, &object.meta.key),
            Self::Secret(object) => Subject::new(Kind::Secret, &object.meta.key),
        }
    }

    /// Why the object's newest spec is invalid. Only a [`Declared`] object can have a fault.
    #[deny(clippy::wildcard_enum_match_arm)]
    pub fn fault(&self) -> Option<&Fault> {
        match self {
            Self::MeshService(object) => object.fault.as_ref(),
            Self::ApiVersion(object) => object.fault.as_ref(),
            Self::RateLimit(object) => object.fault.as_ref(),
            Self::CircuitPolicy(object) => object.fault.as_ref(),
            Self::MeshIdentity(object) => object.fault.as_ref(),
            Self::GatewayClass(object) => object.fault.as_ref(),
            Self::Gateway(object) => object.fault.as_ref(),
            Self::HttpRoute(object) => object.fault.as_ref(),
            Self::GrpcRoute(object) => object.fault.as_ref(),
            Self::ListenerSet(object) => object.fault.as_ref(),
            Self::TlsRoute(object) => object.fault.as_ref(),
            Self::TcpRoute(object) => object.fault.as_ref(),
            Self::BackendTlsPolicy(object) => object.fault.as_ref(),
            Self::ReferenceGrant(object) => object.fault.as_ref(),
            Self::Service(_)
            | Self::EndpointSlice(_)
            | Self::Pod(_)
            | Self::Namespace(_)
            | Self::Node(_)
            | Self::Ingress(_)
            | Self::NetworkPolicy(_)
            | Self::ConfigMap(_)
            | Self::Secret(_) => None,
        }
    }
}

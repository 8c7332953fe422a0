//! What proxies must do, described independently of both Kubernetes objects and Envoy's API.
//! `translate::compile` builds this model from objects, and `translate::envoy` turns it into Envoy
//! resources.
//!
//! The main types are [`Service`] (one MeshService with its policies and pods), [`Gateway`] (one
//! Gateway with its routes) and [`Workload`] (the proxy in one pod).
//!
//! The model is divided by service, not by proxy. Each part is meant for an [`Audience`], and a
//! proxy gets the parts for the audiences that it belongs to. Settings that the native filter
//! enforces use that filter's own [`policy`] types.

mod credential;
mod gateway;
mod identity;
mod installation;
pub(crate) mod names;
mod plain;
mod service;
mod service_routes;
mod telemetry;
mod workload;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

pub use bowline_filter::policy;
pub use credential::{Credential, Secret};
pub use gateway::{
    Action, Backend, ClientCertificate, Conditions, DEFAULT_IDLE_TIMEOUT, Destination, Edits,
    Gateway, HeaderEdits, Host, NewPath, PathMatch, Route, RouteRetry, Site, Stream, Termination,
};
pub use identity::{KeyAlgorithm, Terms, Trust, TrustDomain};
pub use installation::{CaptureMode, Disabled, GatewayDefaults, Installation, Resources};
pub use plain::{BackendPods, BackendTls, Frontend, MeshPort, PlainService, SidecarBackend};
use serde::{Deserialize, Serialize};
pub use service::{
    Balancing, Descriptors, Ejection, Endpoint, Locality, Place, Port, Protocol, Resilience, Retry,
    Server, Service, StandIn, Subset,
};
pub use service_routes::{RoutesByPort, ServiceRoutes};
pub use telemetry::{Collector, Logged, Telemetry};
pub use workload::{
    Binding, CallablePort, NamedPod, PlainPort, Role, Served, ServedPort, Sidecar, Workload,
};

// `Door` was this type's name in the first release. The alias is here because `released.rs` cannot
// add a name to a module that has not moved.
#[doc(hidden)]
pub use self::CallablePort as Door;

/// The port on which a sidecar accepts mTLS connections for its pod's TCP services.
///
/// On the service's own port, the sidecar would have to wait for the client's first bytes to tell
/// mTLS from plaintext. That would stall a protocol in which the server speaks first.
pub const TUNNEL_PORT: u16 = 15008;
/// The sidecar's port to which traffic capture redirects the connections that a pod makes.
pub const OUTBOUND_PORT: u16 = 15001;
/// The sidecar's port to which traffic capture redirects the connections that a pod receives.
pub const INBOUND_PORT: u16 = 15006;
/// The socket priority that a sidecar sets on its connections to sidecars. Traffic capture uses it
/// to recognise a call that a pod makes to itself. Unlike a socket mark, a priority can be set
/// without a Linux capability.
pub const MESH_SOCKET_PRIORITY: u8 = 5;

/// The namespace and name of a Kubernetes object. It is displayed as `namespace/name`.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Key {
    pub namespace: Arc<str>,
    pub name: Arc<str>,
}

impl Key {
    pub fn new(namespace: &str, name: &str) -> Self {
        Self {
            namespace: names::shared(namespace),
            name: names::shared(name),
        }
    }

    /// Returns the key of this object's Namespace, which has the namespace's name in both parts.
    pub fn parent(&self) -> Self {
        self.sibling(&self.namespace)
    }

    /// Returns the key of the object with this name in the same namespace.
    pub fn sibling(&self, name: &str) -> Self {
        Self {
            namespace: self.namespace.clone(),
            name: names::shared(name),
        }
    }
}

impl fmt::Display for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}/{}", self.namespace, self.name)
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

/// A pod's UID. The pod's certificate contains it, and the operator uses it to decide which
/// configuration the pod's proxy gets.
pub type PodId = Arc<str>;

/// A group of proxies that a piece of configuration is sent to.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Audience {
    /// The sidecars that run in this namespace as this ServiceAccount. `None` matches any namespace
    /// or any ServiceAccount.
    Sidecars {
        namespace: Option<Arc<str>>,
        account: Option<Arc<str>>,
    },
    /// Every proxy that runs as this ServiceAccount, including gateways.
    Account(Key),
    /// The pods of this Gateway.
    Gateway(Key),
    /// The proxy in one pod.
    Pod(PodId),
    /// Every sidecar and every gateway.
    Everyone,
    /// The sidecars on this node.
    Node(Arc<str>),
    /// The sidecars and gateways in this zone.
    Zone(Arc<str>),
}

/// What the progress of a rollout is tracked for. The proxies' acknowledgements are counted for
/// each scope, and decide the status of the objects that belong to it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Scope {
    /// A MeshService, together with its ApiVersions, RateLimits and CircuitPolicies.
    Service(Key),
    /// A Gateway's listeners, route tables and certificates.
    Gateway(Key),
    /// The certificate settings of a ServiceAccount, including its suspension.
    Identity(Key),
}

/// The settings that apply to the whole mesh.
#[derive(Clone, Debug)]
pub struct Mesh {
    pub trust_domain: TrustDomain,
    /// The longest certificate lifetime that a MeshIdentity may ask for.
    pub max_lifetime: Duration,
    /// Whether all pods are processes on one machine, as in `bowline dev`. No traffic is captured
    /// then, and applications use their sidecars as HTTP proxies.
    pub loopback: bool,
    pub telemetry: Telemetry,
}

impl Mesh {
    pub const DEFAULT_MAX_LIFETIME: Duration = Duration::from_hours(30 * 24);
}

impl Default for Mesh {
    fn default() -> Self {
        Self {
            trust_domain: TrustDomain::default(),
            max_lifetime: Self::DEFAULT_MAX_LIFETIME,
            loopback: false,
            telemetry: Telemetry::default(),
        }
    }
}

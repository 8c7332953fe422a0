//! The configuration that the operator sends to the filter, as JSON.
//!
//! The filter refuses a field that it does not know, because ignoring it could drop a guard. Fields
//! at their default are left out, so that an older sidecar refuses only the services that use a
//! newer feature.

mod gate;

use std::collections::BTreeMap;
use std::net::SocketAddr;

pub use gate::{
    Aggregate, ApiKey, Auth, Cache, Cors, EdgeRule, Gate, GrpcMethod, Guards, Jwks, Jwt, Part,
    RouterHeaders, Rule, SinglePass, gate_cluster,
};
use serde::{Deserialize, Serialize};

use crate::reply::Reason;

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// What the filter does with the requests of one route table or route.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
pub enum Policy {
    /// Applies to calls to a service, in the caller's sidecar or in a gateway.
    Outbound(Box<Outbound>),
    /// Applies to the requests that a service receives, in its own sidecars.
    Inbound(Inbound),
    /// Applies in a gateway's listeners. The filter finds the client's address, and hands the
    /// request to a service's [`Gate`].
    Edge {
        /// How many proxies in front of the gateway are trusted to report the client's address.
        trusted_hops: u8,
        /// A Service outside the mesh. It has no guards, so it gets the request directly.
        #[serde(default, skip_serializing_if = "is_default")]
        plain: Option<String>,
        /// The size of the gateway's cache, if it is not the default.
        #[serde(default, skip_serializing_if = "is_default")]
        cache_bytes: Option<u64>,
        #[serde(default, skip_serializing_if = "is_default")]
        rule: Option<EdgeRule>,
        /// The rule's CORS filter.
        #[serde(default, skip_serializing_if = "is_default")]
        cors: Option<Cors>,
        #[serde(default, skip_serializing_if = "is_default")]
        single_pass: Option<SinglePass>,
    },
    /// Marks the route by which a [`SinglePass`] leaves a gateway. Only the filter may choose it.
    Exit,
    /// Applies in a caller's sidecar, to the requests that match one rule of a route on a Service.
    Rule(Box<ServiceRule>),
    /// Hands the request to the next hop.
    Forward,
    /// Answers every request with an error. The filter first finds the client's address, for the
    /// access log.
    Refuse {
        status: u16,
        reason: Reason,
        detail: String,
        #[serde(default, skip_serializing_if = "is_default")]
        trusted_hops: u8,
    },
    /// Answers with the proxy's counts, as a [`Report`](crate::meter::Report).
    Report,
    /// Like `Forward`. In addition, while a proxy has this policy, it asks the clients of
    /// connections that were opened before tracing was turned on to reconnect.
    Traced,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ServiceRule {
    pub rule: EdgeRule,
    /// The backend, as `namespace/name`. For a redirect it is the route's parent.
    pub service: String,
    /// Whether the backend has a MeshService, whose service listener gets the request next.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_meshed: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub cors: Option<Cors>,
}

/// One shard of the addresses of all `Strict` services. A sidecar refuses a connection to such an
/// address if it has no listener for it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct StrictAddresses {
    pub shard: u8,
    #[serde(skip_serializing_if = "is_default")]
    pub http: Vec<SocketAddr>,
    #[serde(skip_serializing_if = "is_default")]
    pub tcp: Vec<SocketAddr>,
}

/// The connections that a counting filter sees.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Counted {
    /// Plaintext to a TCP port of this service.
    Plaintext(String),
    /// Plaintext to a port of the pod that no service declares.
    Undeclared,
    /// The pod's own calls to `Strict` services that do not allow it. Those to a TCP port are
    /// closed here, and those to an HTTP port go on to get an explanation.
    Refused { close: bool },
}

/// How a sidecar or a gateway calls one service.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Outbound {
    /// The service, as `namespace/name`. Together with a version, it identifies a breaker's state.
    pub service: String,
    /// A cluster's name is this prefix, a slash, and then a version, [`ALL_PODS`] or [`ONE_POD`].
    pub cluster_prefix: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub versioning: Option<Versioning>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub protection: Protection,
    /// Replaces `protection` for the versions that have their own.
    #[serde(default, skip_serializing_if = "is_default")]
    pub version_protection: BTreeMap<String, Protection>,
    /// Only gateways get this part.
    #[serde(default, skip_serializing_if = "is_default")]
    pub gate: Option<Gate>,
    /// Whether the table also has routes on the Service, which the application's calls follow.
    #[serde(default, skip_serializing_if = "is_default")]
    pub has_routes: bool,
}

/// The part of a CircuitPolicy that the filter needs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Protection {
    /// Envoy's router enforces the timeout. The filter subtracts the time that the request spent in
    /// the bulkhead's queue.
    #[serde(default, skip_serializing_if = "is_default")]
    pub timeout_ns: Option<u64>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub breaker: Option<Breaker>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub bulkhead: Option<Bulkhead>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub fallback: Option<Fallback>,
    /// Inclusive ranges of the statuses that count as a failed call.
    #[serde(default, skip_serializing_if = "is_default")]
    pub failure_statuses: Vec<(u16, u16)>,
    /// The gRPC codes that count as a failed call, if they differ from [`FAILURE_GRPC_CODES`].
    #[serde(default, skip_serializing_if = "is_default")]
    pub failure_grpc_codes: Option<Vec<u16>>,
}

/// The gRPC codes that count as a failed call by default: UNKNOWN, DEADLINE_EXCEEDED, INTERNAL,
/// UNAVAILABLE and DATA_LOSS. The others do not count, because any client can cause them.
pub const FAILURE_GRPC_CODES: [u16; 5] = [2, 4, 13, 14, 15];

impl Protection {
    pub fn failure_grpc_codes(&self) -> &[u16] {
        self.failure_grpc_codes
            .as_deref()
            .unwrap_or(&FAILURE_GRPC_CODES)
    }
}

/// The subset of a service that has no versions.
pub const ALL_PODS: &str = "all";
/// The subset for calls that name a pod's address.
pub const ONE_POD: &str = "pod";

/// A service's API versions, and how a request names one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Versioning {
    /// The versions, from the lowest to the highest.
    pub versions: Vec<Version>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub default: Option<String>,
    /// Where to look for the version. The first source that names one wins.
    pub by: Vec<VersionSource>,
    /// The part of the path that comes before the version.
    pub path_prefix: String,
    /// Whether the version is removed from the path that the application gets.
    #[serde(default, skip_serializing_if = "is_default")]
    pub strip_path: bool,
    pub header: String,
    pub query_parameter: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum VersionSource {
    Path,
    Header,
    MediaType,
    Query,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Version {
    pub name: String,
    /// When the version is retired, in Unix time.
    #[serde(default, skip_serializing_if = "is_default")]
    pub sunset_at: Option<i64>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub serve_after_sunset: bool,
    /// The headers that are added to each response: `Deprecation`, `Sunset` and `Link`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub headers: Vec<(String, String)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Breaker {
    pub window: Window,
    pub minimum_calls: u32,
    /// The percentage of failed calls at which the circuit opens.
    pub failure_rate: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub slow_call_ns: Option<u64>,
    /// The percentage of slow calls at which the circuit opens.
    pub slow_call_rate: u32,
    pub open_for_ns: u64,
    pub half_open_calls: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub mode: BreakerMode,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum BreakerMode {
    #[default]
    Auto,
    ForceOpen,
    Observe,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Bulkhead {
    pub max_concurrent: u32,
    pub max_queued: u32,
}

/// The recent calls that a breaker looks at: a number of calls, or a span of time.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Window {
    Calls(u32),
    Nanos(u64),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
pub enum Fallback {
    Response(Response),
    /// The cluster that leads to the service listener of another service.
    Service(String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Response {
    pub status: u16,
    pub content_type: String,
    pub body: String,
}

/// A request with a larger body is not sent to a fallback service once it has been tried.
pub const REPLAYED_BODY_BYTES: usize = 1 << 20;

/// How a service's own sidecars admit and count its requests.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Inbound {
    /// The service, as `namespace/name`. Together with a limit's name, it identifies that limit's
    /// buckets.
    pub service: String,
    /// Whether plaintext requests are admitted.
    #[serde(default, skip_serializing_if = "is_default")]
    pub permissive: bool,
    pub allow: Vec<Allow>,
    /// SPIFFE IDs that are refused whatever `allow` says.
    #[serde(default, skip_serializing_if = "is_default")]
    pub suspended: Vec<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub limits: Vec<Limit>,
    /// The SPIFFE IDs of the gateways, which are trusted to say who the client is.
    #[serde(default, skip_serializing_if = "is_default")]
    pub gateways: Vec<String>,
    /// The versions that requests are counted by.
    #[serde(default, skip_serializing_if = "is_default")]
    pub versions: Vec<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub idempotency: Option<Idempotency>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Idempotency {
    pub methods: Vec<String>,
    pub path_prefix: String,
    pub required: bool,
}

/// One rule that admits callers. An absent namespace or ServiceAccount matches any.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Allow {
    #[serde(default, skip_serializing_if = "is_default")]
    pub namespace: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub service_account: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub methods: Vec<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub path_prefix: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Limit {
    pub name: String,
    pub rate: Rate,
    #[serde(default, skip_serializing_if = "is_default")]
    pub key: Key,
    #[serde(default, skip_serializing_if = "is_default")]
    pub version: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub methods: Vec<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub path_prefix: String,
    /// The headers that a request must have for the limit to apply, as lower-case names and exact
    /// values.
    #[serde(default, skip_serializing_if = "is_default")]
    pub headers: BTreeMap<String, String>,
    /// A shadow limit counts requests, but refuses none.
    #[serde(default, skip_serializing_if = "is_default")]
    pub shadow: bool,
    /// Set for a global limit, whose buckets the operator keeps. The value says what happens to
    /// requests when the operator's store fails.
    #[serde(default, skip_serializing_if = "is_default")]
    pub global: Option<OnStoreFailure>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum OnStoreFailure {
    Allow,
    Deny,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rate {
    pub requests: u32,
    pub period_ns: u64,
    pub burst: u32,
}

/// What a limit counts by. Each value of the key has its own bucket.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Key {
    #[default]
    None,
    Caller,
    ClientIp,
    /// The value of the header with this lower-case name.
    Header(String),
}

//! The policy that a gateway applies to a request before it calls the service.

use std::collections::BTreeMap;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{Limit, is_default};

/// The policy of a service's guarded listener in a gateway. Envoy knows that listener as `gate/…`.
///
/// A gateway's routes do not lead straight to a service. They lead to an internal Envoy listener
/// that has the route table which sidecars get for the service, plus what is described here:
/// authentication and the other guards, rate limits, the cache and aggregates. So no route can skip
/// the guards. A [`SinglePass`] applies the same policy without going through that listener.
///
/// A service listener (`door/…`) is the same without this policy. Requests reach a fallback service
/// through that.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Gate {
    #[serde(skip_serializing_if = "is_default")]
    pub guards: Guards,
    #[serde(skip_serializing_if = "is_default")]
    pub limits: Vec<Limit>,
    #[serde(skip_serializing_if = "is_default")]
    pub cache: Option<Cache>,
    #[serde(skip_serializing_if = "is_default")]
    pub aggregates: Vec<Aggregate>,
    /// Whether Envoy's filters after this one convert JSON and gRPC-Web to gRPC.
    #[serde(skip_serializing_if = "is_default")]
    pub translates: bool,
    /// The prefix that `spec.expose` strips from the path. It is set only if a limit needs it.
    #[serde(skip_serializing_if = "is_default")]
    pub stripped_prefix: String,
    /// The gRPC methods that JSON clients reach by other paths. They are listed only if a rule or a
    /// limit needs them.
    #[serde(skip_serializing_if = "is_default")]
    pub grpc_methods: Vec<GrpcMethod>,
    /// The service's own limits by client address. The service never sees a failed login, so the
    /// gateway counts those against these limits.
    #[serde(skip_serializing_if = "is_default")]
    pub login_limits: Vec<Limit>,
    /// For each subset of the service, if it can be called in a [`SinglePass`].
    #[serde(skip_serializing_if = "is_default")]
    pub single_pass: Option<BTreeMap<String, RouterHeaders>>,
}

/// A gRPC method, and the HTTP requests by which JSON clients call it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GrpcMethod {
    /// The method's gRPC path, such as `/shop.Orders/Get`.
    pub path: String,
    /// Pairs of an HTTP method and a path template. In a template, `*` matches one segment and `**`
    /// matches all that follow.
    pub bindings: Vec<(String, String)>,
}

/// The rule of a route that a request has matched.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EdgeRule {
    /// A digest of what the rule matches and of what it changes in a request.
    pub id: u64,
    /// Whether the rule replaces the path's prefix with another.
    #[serde(default, skip_serializing_if = "is_default")]
    pub replaces_prefix: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub timeout_ns: Option<u64>,
}

/// Lets a gateway's route take a request to a service in one pass through Envoy's HTTP stack.
///
/// The filter then applies the service's [`Gate`] itself, from the route table of the guarded
/// listener. If that table is missing or does not allow it, the request takes the second pass.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SinglePass {
    /// The [`cluster_prefix`](super::Outbound::cluster_prefix) of the service's port.
    pub port: String,
    /// The start of the path that the route matches, and the text that replaces it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub new_prefix: Option<(String, String)>,
}

/// The `x-envoy-*` headers that give Envoy's router a service's timeout and retries. A single pass
/// needs them, because a gateway's own route table knows nothing about the service.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RouterHeaders {
    #[serde(skip_serializing_if = "is_default")]
    pub always: Vec<(String, String)>,
    /// The methods that may be repeated after an application has seen them.
    #[serde(skip_serializing_if = "is_default")]
    pub repeatable_methods: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub if_repeatable: Vec<(String, String)>,
}

/// Returns the name of the cluster that leads to the [`Gate`] for one port of a service.
pub fn gate_cluster(service: &impl std::fmt::Display, port: u16) -> String {
    format!("gate/{service}/{port}")
}

/// How a gateway caches one service's responses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cache {
    /// The lifetime of a response that states none.
    pub default_ttl_ns: u64,
    pub max_entry_bytes: u64,
}

/// A GET that the gateway answers by combining the responses to several other requests.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Aggregate {
    /// The path as clients write it. A `{name}` in it matches any one segment.
    pub path: String,
    pub timeout_ms: u64,
    pub parts: Vec<Part>,
}

/// One of the requests that make up an [`Aggregate`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Part {
    pub name: String,
    /// The cluster that leads to the guarded listener of the part's service. Without one, the part
    /// fails.
    pub cluster: Option<String>,
    /// The path as the service gets it.
    pub path: String,
    /// The prefix that a client would write before `path`. The service's guards and limits match
    /// the path with this prefix.
    pub stripped_prefix: String,
    /// Whether the aggregate still succeeds when this part fails.
    pub optional: bool,
}

/// The checks that a request must pass in a guarded listener.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Guards {
    /// An empty list allows every address.
    #[serde(skip_serializing_if = "is_default")]
    pub allowed_ips: Vec<IpNet>,
    #[serde(skip_serializing_if = "is_default")]
    pub denied_ips: Vec<IpNet>,
    #[serde(skip_serializing_if = "is_default")]
    pub cors: Option<Cors>,
    #[serde(skip_serializing_if = "is_default")]
    pub max_body_bytes: Option<u64>,
    #[serde(skip_serializing_if = "is_default")]
    pub auth: Option<Auth>,
    /// The headers that no client may send. The names are in lower case, with dashes in place of
    /// underscores.
    #[serde(skip_serializing_if = "is_default")]
    pub reserved_headers: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cors {
    /// Each is a whole origin, `*`, or a pattern such as `https://*.example.com`.
    pub origins: Vec<String>,
    /// In `expose.cors`, an empty list allows every method.
    pub methods: Vec<String>,
    /// Each is a lower-case header name, or `*`.
    pub headers: Vec<String>,
    pub exposed_headers: Vec<String>,
    pub credentials: bool,
    pub max_age_seconds: u64,
}

/// Which credentials a gateway accepts for a service, and which requests need them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Auth {
    /// The prefix that `spec.expose` strips from the path. The paths in this policy begin with it.
    #[serde(skip_serializing_if = "is_default")]
    pub stripped_prefix: String,
    /// The path prefixes that need no credentials, unless one of the `rules` applies.
    #[serde(skip_serializing_if = "is_default")]
    pub public_paths: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub rules: Vec<Rule>,
    #[serde(skip_serializing_if = "is_default")]
    pub jwt: Option<Jwt>,
    #[serde(skip_serializing_if = "is_default")]
    pub api_key: Option<ApiKey>,
    /// The bcrypt hash of each user's password, by user name.
    #[serde(skip_serializing_if = "is_default")]
    pub basic: Option<BTreeMap<String, String>>,
    /// The names of the client certificates to accept. An empty list accepts all verified ones.
    #[serde(skip_serializing_if = "is_default")]
    pub client_certificates: Option<Vec<String>>,
    /// Set when a Secret is missing. No credential is accepted then.
    #[serde(skip_serializing_if = "is_default")]
    pub closed: bool,
    /// Pairs of a claim and the lower-case header that gets its value.
    #[serde(skip_serializing_if = "is_default")]
    pub claim_headers: Vec<(String, String)>,
}

/// Requires that a claim has one of some values, in requests with these methods and this prefix.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    pub path_prefix: String,
    pub methods: Vec<String>,
    pub claim: String,
    pub any_of: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Jwt {
    pub issuer: String,
    /// An empty list accepts any audience.
    pub audiences: Vec<String>,
    pub keys: Jwks,
}

/// Where the keys that verify tokens come from.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
pub enum Jwks {
    /// The key set is fetched. Without `roots`, the public web's root certificates are trusted.
    Remote { uri: String, roots: Option<String> },
    /// The key set itself, as JSON text.
    Inline(String),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ApiKey {
    /// The lower-case name of the header that carries the key.
    pub header: String,
    /// Each client's name, by the [`fingerprint`](crate::auth::fingerprint) of its key.
    pub clients: BTreeMap<String, String>,
}

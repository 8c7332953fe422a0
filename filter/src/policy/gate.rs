//! What a gateway does before it calls a service.

use std::collections::BTreeMap;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{Limit, is_default};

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
    /// Envoy's filters behind this one turn JSON and gRPC-Web into gRPC.
    #[serde(skip_serializing_if = "is_default")]
    pub translates: bool,
    /// What `expose` takes off the path, if a limit needs to know.
    #[serde(skip_serializing_if = "is_default")]
    pub stripped_prefix: String,
    /// Those that JSON clients reach by other paths, if a rule or a limit needs to know.
    #[serde(skip_serializing_if = "is_default")]
    pub grpc_methods: Vec<GrpcMethod>,
    /// The service's own limits by address. It never sees a failed login, so the gateway counts those for it.
    #[serde(skip_serializing_if = "is_default")]
    pub login_limits: Vec<Limit>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GrpcMethod {
    /// Such as `/shop.Orders/Get`.
    pub path: String,
    /// Pairs of an HTTP method and a template, in which `*` is one segment and `**` is all that follow.
    pub bindings: Vec<(String, String)>,
}

/// The rule of a gateway that a request has matched.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EdgeRule {
    /// A digest of what it matches and of what it changes in a request.
    pub id: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub replaces_prefix: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub timeout_ns: Option<u64>,
}

/// Leads to the gate of one port of a service.
pub fn gate_cluster(service: &impl std::fmt::Display, port: u16) -> String {
    format!("gate/{service}/{port}")
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cache {
    pub default_ttl_ns: u64,
    pub max_entry_bytes: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Aggregate {
    /// As clients write it, with `{name}` for a segment that may be anything.
    pub path: String,
    pub timeout_ms: u64,
    pub parts: Vec<Part>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Part {
    pub name: String,
    /// Its service's gate. Without one, the part fails.
    pub cluster: Option<String>,
    /// As the service gets it.
    pub path: String,
    /// What a client would write before that, which the service's guards and limits go by.
    pub stripped_prefix: String,
    pub optional: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Guards {
    /// Empty: all.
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
    /// Lower-case names that no client may send, with dashes for underscores.
    #[serde(skip_serializing_if = "is_default")]
    pub reserved_headers: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cors {
    /// Whole origins, `*`, or ones such as `https://*.example.com`.
    pub origins: Vec<String>,
    /// Empty: all.
    pub methods: Vec<String>,
    /// Lower-case names, or `*`.
    pub headers: Vec<String>,
    pub exposed_headers: Vec<String>,
    pub credentials: bool,
    pub max_age_seconds: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Auth {
    /// What `expose` takes off the path. The paths here begin with it.
    #[serde(skip_serializing_if = "is_default")]
    pub stripped_prefix: String,
    #[serde(skip_serializing_if = "is_default")]
    pub public_paths: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub rules: Vec<Rule>,
    #[serde(skip_serializing_if = "is_default")]
    pub jwt: Option<Jwt>,
    #[serde(skip_serializing_if = "is_default")]
    pub api_key: Option<ApiKey>,
    /// Each user's bcrypt hash.
    #[serde(skip_serializing_if = "is_default")]
    pub basic: Option<BTreeMap<String, String>>,
    /// A Secret is missing, so no credential is accepted.
    #[serde(skip_serializing_if = "is_default")]
    pub closed: bool,
    /// Pairs of a claim and the lower-case header that gets its value.
    #[serde(skip_serializing_if = "is_default")]
    pub claim_headers: Vec<(String, String)>,
}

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
    /// Empty: any.
    pub audiences: Vec<String>,
    pub keys: Jwks,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
pub enum Jwks {
    /// Without `roots`, those of the public web are trusted.
    Remote { uri: String, roots: Option<String> },
    /// As JSON text.
    Inline(String),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ApiKey {
    /// In lower case.
    pub header: String,
    /// Each client's name, by the [`fingerprint`](crate::auth::fingerprint) of its key.
    pub clients: BTreeMap<String, String>,
}

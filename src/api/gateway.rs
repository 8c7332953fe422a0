//! The fields of Gateway API that Bowline reads and writes.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::text::{Hostname, PathPrefix};
use super::value::{Int, PortNumber};
use super::{Fault, Spec};

pub const GROUP: &str = "gateway.networking.k8s.io";
pub const API_VERSION: &str = "gateway.networking.k8s.io/v1";
pub const CLASS: &str = "bowline";
pub const CONTROLLER: &str = "bowline.dev/gateway-controller";

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct GatewaySpec {
    pub gateway_class_name: String,
    pub listeners: Vec<Listener>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Listener {
    pub name: String,
    pub port: PortNumber,
    pub protocol: String,
    pub hostname: Option<Hostname>,
    #[serde(default)]
    pub allowed_routes: AllowedRoutes,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
pub struct AllowedRoutes {
    pub namespaces: AllowedNamespaces,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
pub struct AllowedNamespaces {
    pub from: FromNamespaces,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
pub enum FromNamespaces {
    #[default]
    Same,
    All,
    Selector,
}

impl Spec for GatewaySpec {
    fn validate(&self, _name: &str) -> Result<(), Fault> {
        Ok(())
    }

    /// The class says whether the fault is Bowline's to report.
    fn salvage(spec: &Value) -> Option<Self> {
        Self::deserialize(json!({"gatewayClassName": spec.get("gatewayClassName"), "listeners": []})).ok()
    }
}

/// Unknown fields of a rule are refused: a route that ignored one of its matches or filters would serve too much.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct HttpRouteSpec {
    pub parent_refs: Vec<Reference>,
    pub hostnames: Vec<Hostname>,
    pub rules: Vec<Rule>,
}

/// A parent or a backend.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Reference {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kind: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub namespace: Option<String>,
    pub name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub section_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub port: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub weight: Option<Int<0, 1_000_000>>,
}

impl Reference {
    /// Whether it names this kind, which must be the default where the reference stands.
    pub fn is(&self, group: &str, kind: &str) -> bool {
        self.group.as_deref().is_none_or(|own| own == group) && self.kind.as_deref().is_none_or(|own| own == kind)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct Rule {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub matches: Vec<Match>,
    pub filters: Vec<Filter>,
    pub backend_refs: Vec<Reference>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Match {
    pub path: PathMatch,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PathMatch {
    pub r#type: PathType,
    pub value: PathPrefix,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum PathType {
    #[default]
    PathPrefix,
    Exact,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all_fields = "camelCase")]
pub enum Filter {
    URLRewrite { url_rewrite: UrlRewrite },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UrlRewrite {
    pub path: PathRewrite,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all_fields = "camelCase")]
pub enum PathRewrite {
    ReplacePrefixMatch { replace_prefix_match: PathPrefix },
}

impl Spec for HttpRouteSpec {
    fn validate(&self, _name: &str) -> Result<(), Fault> {
        Ok(())
    }

    /// The parents say whether, and where in the status, the fault is Bowline's to report.
    fn salvage(spec: &Value) -> Option<Self> {
        Self::deserialize(json!({"parentRefs": spec.get("parentRefs")})).ok()
    }
}

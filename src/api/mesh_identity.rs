use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::status::Status;
use super::text::Name;
use super::time::{DAY, SECOND, Span, cel_duration};
use super::{Fault, Spec, require, rule};

const RENEWS_IN_TIME: &str = "must be at least 1s shorter than the lifetime";

/// The certificates of one ServiceAccount's pods. Without one, the defaults apply.
#[derive(Clone, Debug, PartialEq, CustomResource, Serialize, Deserialize, JsonSchema)]
#[kube(group = "bowline.dev", version = "v1alpha1", kind = "MeshIdentity", plural = "meshidentities", namespaced)]
#[kube(category = "bowline", status = "Status", doc = "The certificates of one ServiceAccount's pods.")]
#[kube(printcolumn(name = "Lifetime", type_ = "string", json_path = ".spec.lifetime"))]
#[schemars(extend("x-kubernetes-validations" = [rule(
    &format!("!has(self.renewBefore) || {} + duration('1s') <= {}", cel_duration("self.renewBefore"), cel_duration("self.lifetime")),
    ".renewBefore",
    RENEWS_IN_TIME,
)]))]
#[serde(rename_all = "camelCase")]
pub struct MeshIdentitySpec {
    /// The ID is `spiffe://<trust domain>/ns/<namespace>/sa/<this>`. Default: the object's name.
    pub service_account_name: Option<Name>,
    /// How long a certificate is valid, from 10s to the operator's maximum.
    #[serde(default = "default_lifetime")]
    pub lifetime: Span<{ 10 * SECOND }, { 365 * DAY }>,
    /// How long before its end a certificate is renewed. Default: half the lifetime.
    pub renew_before: Option<Span<SECOND, { 365 * DAY }>>,
}

fn default_lifetime() -> Span<{ 10 * SECOND }, { 365 * DAY }> {
    Span::millis(DAY)
}

impl Spec for MeshIdentitySpec {
    fn validate(&self, _name: &str) -> Result<(), Fault> {
        let slack = self.renew_before.map(|before| self.lifetime.get().saturating_sub(before.get()));
        require(slack.is_none_or(|slack| slack.as_secs() >= 1), "spec.renewBefore", RENEWS_IN_TIME)
    }
}

//! The requests that change the cluster.
//!
//! Each request is conditional, so that it cannot undo what somebody else has done in the meantime.

use std::sync::Arc;

use anyhow::{Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use kube::api::{DeleteParams, DynamicObject, Patch, PatchParams, PostParams, Preconditions};
use kube::core::Request;
use kube::{Api, Client};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::api::FIELD_MANAGER;
use crate::control_plane::metrics::METRICS;
use crate::pki::Authority;
use crate::translate::compile::Order;
use crate::translate::store::{Kind, Subject, decode};

#[derive(Debug)]
pub struct Write {
    pub target: Subject,
    /// The object whose verdict calls for this write. For a status, that is the target itself.
    pub owner: Subject,
    /// The target's resource version, as the watch last reported it.
    pub resource_version: Option<String>,
    pub action: Action,
}

#[derive(Debug, PartialEq)]
pub enum Action {
    /// Replaces the status, and then creates the Events that report its new problems.
    Status(Value, Vec<Value>),
    /// Applies a manifest with server-side apply.
    Apply(Value),
    /// Applies a Secret with a new key and certificate.
    Issue(Value, Box<Order>),
    Delete,
    /// Gives the target these owner references.
    Adopt(Value),
    /// Creates an object. It is not an error if the object exists.
    Create(Value),
    /// Creates a revision, and then the Events about the edit that it records.
    Record(Value, Vec<Value>),
}

pub struct Outcome {
    pub write: Write,
    /// The target's resource version after the write. It is `None` after a deletion, and an empty
    /// string after `Create` and `Record`.
    pub result: Result<Option<String>>,
}

/// As much of the API server's answer as is needed. The watch reports the rest.
#[derive(Deserialize)]
struct Written {
    metadata: WrittenMetadata,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct WrittenMetadata {
    resource_version: Option<String>,
}

impl Write {
    pub async fn perform(self, client: Client, authority: Arc<Authority>) -> Outcome {
        let api = self.target_api(client.clone());
        let result = self.send(&api, authority).await;

        let outcome = if result.is_ok() { "success" } else { "failure" };
        METRICS.writes.get_or_create(&[("outcome", outcome)]).inc();

        if result.is_ok()
            && let Action::Status(_, events) | Action::Record(_, events) = &self.action
        {
            self.create_events(client, events).await;
        }
        Outcome {
            write: self,
            result,
        }
    }

    fn target_api(&self, client: Client) -> Api<DynamicObject> {
        let resource = self.target.kind.resource();
        if self.target.kind.is_namespaced() {
            Api::namespaced_with(client, &self.target.key.namespace, &resource)
        } else {
            Api::all_with(client, &resource)
        }
    }

    async fn create_events(&self, client: Client, events: &[Value]) {
        let namespace = &self.target.key.namespace;
        let api = Api::namespaced_with(client, namespace, &Kind::Event.resource());
        for event in events {
            if let Err(error) = create_if_absent(&api, event).await {
                tracing::warn!(object = %self.target, %error, "cannot write an Event");
            }
        }
    }

    /// Returns the value for [`Outcome::result`].
    async fn send(
        &self,
        api: &Api<DynamicObject>,
        authority: Arc<Authority>,
    ) -> Result<Option<String>> {
        let written = match &self.action {
            Action::Status(status, _) => self.replace_status(api, status).await?,
            Action::Apply(manifest) => {
                let manifest = self.check_ownership(api, manifest).await?;
                self.apply(api, manifest).await?
            }
            Action::Issue(manifest, order) => {
                let mut manifest = self.check_ownership(api, manifest).await?;
                add_new_certificate(&mut manifest, order, authority).await?;
                self.apply(api, manifest).await?
            }
            Action::Adopt(references) => self.set_owner_references(api, references).await?,
            Action::Create(manifest) | Action::Record(manifest, _) => {
                create_if_absent(api, manifest).await?;
                return Ok(Some(String::new()));
            }
            Action::Delete => {
                self.delete(api).await?;
                return Ok(None);
            }
        };
        Ok(written.metadata.resource_version)
    }

    async fn replace_status(&self, api: &Api<DynamicObject>, status: &Value) -> Result<Written> {
        let operations = json!([
            {"op": "replace", "path": "/metadata/resourceVersion", "value": self.resource_version},
            {"op": "add", "path": "/status", "value": status},
        ]);
        let patch = Patch::<()>::Json(serde_json::from_value(operations)?);
        let name = &self.target.key.name;
        let request = requests(api).patch_subresource("status", name, &patch_params(), &patch)?;
        Ok(execute(api, request).await?)
    }

    /// Fails if the target exists and is not Bowline's. Otherwise returns the manifest, made
    /// conditional on the version of the target that was checked, unless it names a version itself.
    async fn check_ownership(&self, api: &Api<DynamicObject>, manifest: &Value) -> Result<Value> {
        let mut manifest = manifest.clone();
        let Some(existing) = api.get_metadata_opt(&self.target.key.name).await? else {
            return Ok(manifest);
        };

        let existing_owner = decode::meta(&existing.metadata).owner;
        let is_owned = existing_owner.is_some_and(|owner| owner.subject == self.owner);
        ensure!(
            is_owned || decode::is_orphaned_child(&existing.metadata),
            "it exists and is not Bowline's; rename or delete it"
        );

        let version = &mut manifest["metadata"]["resourceVersion"];
        if version.is_null() {
            *version = existing.metadata.resource_version.into();
        }
        Ok(manifest)
    }

    async fn apply(&self, api: &Api<DynamicObject>, manifest: Value) -> Result<Written> {
        let params = PatchParams::apply(FIELD_MANAGER).force();
        let request =
            requests(api).patch(&self.target.key.name, &params, &Patch::Apply(manifest))?;
        Ok(execute(api, request).await?)
    }

    async fn set_owner_references(
        &self,
        api: &Api<DynamicObject>,
        references: &Value,
    ) -> Result<Written> {
        let patch = Patch::Merge(json!({
            "metadata": {"resourceVersion": self.resource_version, "ownerReferences": references},
        }));
        let request = requests(api).patch(&self.target.key.name, &patch_params(), &patch)?;
        Ok(execute(api, request).await?)
    }

    async fn delete(&self, api: &Api<DynamicObject>) -> kube::Result<()> {
        let preconditions = Preconditions {
            resource_version: self.resource_version.clone(),
            uid: None,
        };
        let params = DeleteParams {
            preconditions: Some(preconditions),
            ..DeleteParams::default()
        };
        api.delete(&self.target.key.name, &params).await?;
        Ok(())
    }
}

/// Puts a new key and its certificate into the manifest of a Secret.
async fn add_new_certificate(
    manifest: &mut Value,
    order: &Order,
    authority: Arc<Authority>,
) -> Result<()> {
    let order = order.clone();
    let issue =
        move || authority.for_secret(&order.account, &order.names, &order.terms, Timestamp::now());
    let credential = tokio::task::spawn_blocking(issue).await??;

    manifest["data"]["tls.crt"] = BASE64_STANDARD.encode(&credential.chain).into();
    manifest["data"]["tls.key"] = BASE64_STANDARD.encode(credential.key.expose()).into();
    Ok(())
}

fn requests(api: &Api<DynamicObject>) -> Request {
    Request::new(api.resource_url())
}

async fn execute(
    api: &Api<DynamicObject>,
    request: http::Request<Vec<u8>>,
) -> kube::Result<Written> {
    api.clone().into_client().request(request).await
}

async fn create_if_absent(api: &Api<DynamicObject>, manifest: &Value) -> Result<()> {
    let request = requests(api).create(&post_params(), serde_json::to_vec(manifest)?)?;
    match execute(api, request).await {
        Ok(_) => Ok(()),
        Err(error) if is_conflict(&error) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

/// Whether the API server answered 409: the object exists already, or has a newer version.
pub fn is_conflict(error: &kube::Error) -> bool {
    matches!(error, kube::Error::Api(status) if status.code == 409)
}

/// The parameters of a patch that names Bowline as the field manager.
pub fn patch_params() -> PatchParams {
    PatchParams {
        field_manager: Some(FIELD_MANAGER.into()),
        ..PatchParams::default()
    }
}

/// The parameters of a create request that names Bowline as the field manager.
pub fn post_params() -> PostParams {
    PostParams {
        field_manager: Some(FIELD_MANAGER.into()),
        dry_run: false,
    }
}

//! Kubernetes watches. A list is passed on only once it is whole, so nothing ever sees a half-filled cache.

use std::collections::HashSet;
use std::time::Duration;

use futures::StreamExt;
use kube::api::DynamicObject;
use kube::runtime::watcher;
use kube::{Api, Client};
use serde_json::json;
use tokio::sync::mpsc::Sender;

use super::decode::{self, UnknownFields};
use super::{Event, Kind, Subject};
use crate::model::Key;
use crate::net::Backoff;

/// Pages are held as JSON trees, so their size sets the peak of memory.
const PAGE_SIZE: u32 = 100;
const RETRY_CEILING: Duration = Duration::from_secs(5);
const DISCOVERY_INTERVAL: Duration = Duration::from_secs(2);

/// What the writer of statuses and children needs to know of an object, beyond what the compiler does.
#[derive(Clone, Debug, PartialEq)]
pub struct Live {
    pub uid: String,
    pub resource_version: String,
    /// JSON text.
    pub status: Box<str>,
    /// If it is a child of Bowline's: its owner, and all but its status as JSON text.
    pub child: Option<(Subject, Box<str>)>,
}

#[derive(Debug, Default)]
pub struct Update {
    pub events: Vec<Event>,
    pub live: Vec<(Subject, Option<Live>)>,
    /// With this, a list of the kind is complete.
    pub listed: Option<Kind>,
}

impl Update {
    fn upsert(&mut self, kind: Kind, object: DynamicObject) {
        let subject = Subject { kind, key: decode::key(&object.metadata) };
        match decode::decode(kind, &object.metadata, &object.data, UnknownFields::Ignore) {
            Ok(decoded) => self.events.push(decoded.map_or(Event::Remove(subject.clone()), Event::Upsert)),
            Err(fault) => tracing::warn!(%subject, %fault, "cannot read an object"),
        }
        if !matches!(kind, Kind::Pod | Kind::Namespace) {
            self.live.push((subject, Some(live(object))));
        }
    }

    fn remove(&mut self, subject: Subject) {
        self.events.push(Event::Remove(subject.clone()));
        self.live.push((subject, None));
    }
}

fn live(DynamicObject { mut metadata, mut data, .. }: DynamicObject) -> Live {
    let status = data.as_object_mut().and_then(|members| members.remove("status")).unwrap_or_default();
    metadata.managed_fields = None;
    if let Some(key) = data.pointer_mut("/data/tls.key") {
        // No private key is kept, only whether there is one.
        *key = (*key != "").into();
    }
    let owner = decode::meta(&metadata).owner.filter(|it| {
        matches!(it.subject.kind, Kind::MeshService | Kind::MeshIdentity | Kind::Gateway | Kind::Namespace)
    });
    let child = owner.map(|owner| {
        data.as_object_mut().map(|members| members.insert("metadata".into(), json!(metadata)));
        (owner.subject, data.to_string().into())
    });
    let (uid, resource_version) = (metadata.uid.unwrap_or_default(), metadata.resource_version.unwrap_or_default());
    Live { uid, resource_version, status: status.to_string().into(), child }
}

/// Follows one kind for ever. Gateway API is optional and may come and go: without its CRDs, its lists are empty.
pub async fn follow(client: Client, kind: Kind, updates: Sender<Update>) {
    let api = Api::<DynamicObject>::all_with(client, &kind.resource());
    let label_selector = Kind::CHILDREN.contains(&kind).then(|| "app.kubernetes.io/managed-by=bowline".into());
    let config = watcher::Config { label_selector, ..watcher::Config::default().page_size(PAGE_SIZE) };
    let start = || watcher(api.clone(), config.clone()).boxed();
    let mut events = start();
    let (mut known, mut listed) = (HashSet::<Key>::new(), HashSet::new());
    let (mut update, mut backoff) = (Update::default(), Backoff::up_to(RETRY_CEILING));
    while let Some(event) = events.next().await {
        match event {
            Ok(watcher::Event::Init) => {
                (update, listed) = Default::default();
                continue;
            }
            Ok(watcher::Event::InitApply(object)) => {
                listed.insert(decode::key(&object.metadata));
                update.upsert(kind, object);
                continue;
            }
            Ok(watcher::Event::InitDone) => {
                known.difference(&listed).for_each(|key| update.remove(Subject::new(kind, key)));
                known = std::mem::take(&mut listed);
                update.listed = Some(kind);
                update.events.push(Event::Installed(kind, true));
            }
            Ok(watcher::Event::Apply(object)) => {
                known.insert(decode::key(&object.metadata));
                update.upsert(kind, object);
            }
            Ok(watcher::Event::Delete(object)) => {
                let key = decode::key(&object.metadata);
                known.remove(&key);
                update.remove(Subject { kind, key });
            }
            // Only a clear "not found" counts as absence: taking any error for it would withdraw every route.
            Err(error) if is_not_found(&error) && Kind::GATEWAY_API.contains(&kind) => {
                update = Update { listed: Some(kind), events: vec![Event::Installed(kind, false)], live: Vec::new() };
                known.drain().for_each(|key| update.remove(Subject { kind, key }));
                let _ = updates.send(std::mem::take(&mut update)).await;
                tokio::time::sleep(DISCOVERY_INTERVAL).await;
                events = start();
                continue;
            }
            Err(error) => {
                let remedy = if is_not_found(&error) { "; install the CRDs" } else { "" };
                tracing::warn!(kind = kind.name(), error = error.to_string(), "cannot watch{remedy}");
                backoff.wait().await;
                continue;
            }
        }
        backoff = Backoff::up_to(RETRY_CEILING);
        if updates.send(std::mem::take(&mut update)).await.is_err() {
            return;
        }
    }
}

fn is_not_found(error: &watcher::Error) -> bool {
    use watcher::Error::{InitialListFailed, WatchStartFailed};
    matches!(error, InitialListFailed(kube::Error::Api(status)) | WatchStartFailed(kube::Error::Api(status)) if status.code == 404)
}

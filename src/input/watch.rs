//! Watches Kubernetes objects. A list is passed on only once all its pages have arrived, so nothing
//! ever sees a half-filled cache.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;
use std::time::Duration;

use futures::StreamExt;
use kube::api::ObjectMeta;
use kube::runtime::watcher;
use kube::{Api, Client};
use prometheus_client::metrics::counter::Counter;
use serde_json::{Value, json};
use tokio::sync::mpsc::Sender;

use super::guards::Guards;
use super::watched_object::WatchedObject;
use crate::model::Key;
use crate::translate::pod::BUNDLE_CONFIG_MAP;
use crate::translate::store::decode::{self, UnknownFields};
use crate::translate::store::revision::{self, OWNER_LABEL, Revision, last_manager};
use crate::translate::store::{Event, Kind, LastGood, Subject};
use crate::util::net::Backoff;

/// The API server is asked to end each watch after this long, and it is then resumed. So a longer
/// silence shows that the connection is dead.
pub(crate) const WATCH_SECONDS: u32 = 25;
pub(crate) static WATCH_FAILURES: LazyLock<Counter> = LazyLock::new(Counter::default);

/// The pages of a list are held as JSON trees, so their size sets the peak memory use.
const PAGE_SIZE: u32 = 100;
const SECRETS_PAGE_SIZE: u32 = 10;
const MADE_BY_BOWLINE: &str = "app.kubernetes.io/managed-by=bowline";
/// No child of Bowline's comes near this size. A larger one counts as drifted, and is not kept.
const MAX_CHILD_BYTES: usize = 64 << 10;
const MAX_RETRY_DELAY: Duration = Duration::from_secs(5);
/// How often to check whether a missing CRD of Gateway API has been installed.
const DISCOVERY_INTERVAL: Duration = Duration::from_secs(2);
/// The watched kinds that the operator never writes to.
const READ_ONLY_KINDS: [Kind; 7] = [
    Kind::Ingress,
    Kind::NetworkPolicy,
    Kind::Node,
    Kind::Pod,
    Kind::Namespace,
    Kind::EndpointSlice,
    Kind::ReferenceGrant,
];

/// The state of an object in the cluster. The operator needs it to write statuses and child
/// objects, while the compiler does not.
#[derive(Clone, Debug, PartialEq)]
pub struct Live {
    pub uid: String,
    pub resource_version: String,
    /// The status as JSON text.
    pub status: Box<str>,
    /// For a child object that Bowline created: its owner, and the object without its status as
    /// JSON text.
    pub child: Option<(Subject, Box<str>)>,
    /// For an object of a kind that has revisions: the spec that the user applied.
    pub applied: Option<Box<Applied>>,
    /// For a revision that has lost its owner reference: the owner's UID.
    pub orphan_of: Option<Box<str>>,
    /// For a MeshService or a revision of one: the guards that its spec has.
    pub guards: Guards,
}

/// A spec as a user applied it. A revision is made from this.
#[derive(Clone, Debug, PartialEq)]
pub struct Applied {
    pub generation: i64,
    /// The spec as JSON text.
    pub spec: Box<str>,
    /// The field manager that changed the spec last.
    pub manager: Box<str>,
}

/// A batch of changes from one watch.
#[derive(Debug, Default)]
pub struct Update {
    /// The changes for the compiler's store.
    pub events: Vec<Event>,
    /// The changes for the write planner. `None` means that the object was deleted.
    pub live: Vec<(Subject, Option<Live>)>,
    /// The feed that, as of this update, has reported every object that it covers.
    pub complete: Option<Feed>,
}

/// What one watch covers: the objects of a kind, or a single object.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Feed {
    All(Kind),
    One(Subject),
}

impl Feed {
    fn kind(&self) -> Kind {
        match self {
            Self::All(kind) => *kind,
            Self::One(subject) => subject.kind,
        }
    }

    /// Whether the objects go to the compiler. Bowline's child objects do not: they are only
    /// compared with what they should be.
    fn is_compiled(&self) -> bool {
        match self {
            Self::All(kind) => !Kind::CHILDREN.contains(kind),
            Self::One(_) => true,
        }
    }

    /// Whether the operator may write to the objects, and so needs their [`Live`] state.
    fn is_written(&self) -> bool {
        match self {
            Self::All(kind) => !READ_ONLY_KINDS.contains(kind),
            Self::One(_) => false,
        }
    }

    fn api(&self, client: Client) -> Api<WatchedObject> {
        let resource = self.kind().resource();
        match self {
            Self::All(_) => Api::all_with(client, &resource),
            Self::One(subject) => Api::namespaced_with(client, &subject.key.namespace, &resource),
        }
    }

    fn watcher_config(&self) -> watcher::Config {
        let config = watcher::Config::default()
            .page_size(PAGE_SIZE)
            .timeout(WATCH_SECONDS);
        match self {
            Self::All(_) if self.is_compiled() => config,
            // Anyone can put the label on an object, and those of these two kinds may be large.
            Self::All(Kind::ConfigMap) => config
                .labels(MADE_BY_BOWLINE)
                .fields(&name_selector(BUNDLE_CONFIG_MAP)),
            Self::All(Kind::Secret) => config.labels(MADE_BY_BOWLINE).page_size(SECRETS_PAGE_SIZE),
            Self::All(_) => config.labels(MADE_BY_BOWLINE),
            Self::One(subject) => config.fields(&name_selector(&subject.key.name)),
        }
    }
}

impl Update {
    /// `is_news` says whether the compiler has to see the object again.
    fn upsert(&mut self, feed: &Feed, object: WatchedObject, is_news: bool) {
        let kind = feed.kind();
        let subject = Subject {
            kind,
            key: decode::key(&object.metadata),
        };

        if feed.is_compiled() && is_news {
            match decode::decode(kind, &object.metadata, &object.body, UnknownFields::Ignore) {
                Ok(Some(decoded)) => self.events.push(Event::Upsert(decoded)),
                // The store may hold an earlier version, as with a pod that has just finished.
                Ok(None) => self.events.push(Event::Remove(subject.clone())),
                Err(fault) => tracing::warn!(%subject, %fault, "cannot read an object"),
            }
        }

        if let Feed::One(_) = feed
            && let Some(copy) = LastGood::decode(&object.metadata, &object.body)
        {
            self.events.push(Event::LastGood(copy));
        }

        if kind == Kind::ControllerRevision
            && let Some(revision) = Revision::decode(&object.metadata, &object.body)
        {
            self.events.push(Event::Accepted(revision));
        }

        if feed.is_written() {
            self.live.push((subject, Some(live_state(kind, object))));
        }
    }

    fn remove(&mut self, feed: &Feed, key: Key) {
        let subject = Subject {
            kind: feed.kind(),
            key,
        };

        if feed.is_compiled() {
            self.events.push(Event::Remove(subject.clone()));
        }
        if feed.is_written() {
            self.live.push((subject, None));
        }
    }
}

fn live_state(kind: Kind, object: WatchedObject) -> Live {
    let mut metadata = object.metadata;
    let mut body = object.body;

    let status = take_status(&mut body);
    let applied = applied_spec(kind, &metadata, &body).map(Box::new);
    let orphan_of = owner_uid_of_orphan(&metadata);
    let guards = if kind == Kind::ControllerRevision {
        Guards::of(&body["data"]["spec"])
    } else {
        Guards::of(&body["spec"])
    };

    // The managed fields were needed only for `applied`, and must not end up in `child`.
    metadata.managed_fields = None;
    let child = owner_and_json(kind, &metadata, body);

    Live {
        uid: metadata.uid.unwrap_or_default(),
        resource_version: metadata.resource_version.unwrap_or_default(),
        status: status.to_string().into(),
        child,
        applied,
        orphan_of,
        guards,
    }
}

/// Removes the status from `body` and returns it. An object with no status yields null.
fn take_status(body: &mut Value) -> Value {
    let Some(fields) = body.as_object_mut() else {
        return Value::Null;
    };
    fields.remove("status").unwrap_or_default()
}

fn applied_spec(kind: Kind, metadata: &ObjectMeta, body: &Value) -> Option<Applied> {
    if !kind.has_revisions() {
        return None;
    }

    Some(Applied {
        generation: metadata.generation.unwrap_or_default(),
        spec: body["spec"].to_string().into(),
        manager: last_manager(metadata).into(),
    })
}

fn owner_uid_of_orphan(metadata: &ObjectMeta) -> Option<Box<str>> {
    if !decode::is_orphaned_child(metadata) {
        return None;
    }

    let uid = metadata.labels.as_ref()?.get(OWNER_LABEL)?;
    Some(uid.as_str().into())
}

/// The value of [`Live::child`]. Returns `None` for an object that is not a child of Bowline's.
fn owner_and_json(
    kind: Kind,
    metadata: &ObjectMeta,
    mut body: Value,
) -> Option<(Subject, Box<str>)> {
    let owner = match decode::meta_of(kind, metadata).owner {
        Some(owner) => owner.subject,
        None if kind == Kind::ControllerRevision => revision::owner_of_orphan(metadata)?,
        None => return None,
    };
    if !can_own_children(owner.kind) {
        return None;
    }

    // A revision never changes, so there is nothing to compare.
    if kind == Kind::ControllerRevision {
        return Some((owner, Box::default()));
    }

    // The digest in a copy's annotations covers its content, which may be large or secret.
    if owner.kind.has_last_good_copy() {
        body = json!({});
    }

    // A Secret's private key is not kept in memory, only whether it has one.
    if let Some(private_key) = body.pointer_mut("/data/tls.key") {
        let is_present = *private_key != "";
        *private_key = Value::Bool(is_present);
    }
    if let Some(fields) = body.as_object_mut() {
        fields.insert("metadata".into(), json!(metadata));
    }

    let json = body.to_string();
    if json.len() > MAX_CHILD_BYTES {
        return Some((owner, Box::default()));
    }
    Some((owner, json.into()))
}

/// Whether Bowline creates child objects for objects of this kind.
fn can_own_children(kind: Kind) -> bool {
    kind.has_revisions() || kind.has_last_good_copy() || kind == Kind::Namespace
}

/// Watches a feed and sends its updates.
///
/// Gateway API is optional, and may be installed or removed at any time. While its CRDs are
/// missing, its kinds are reported as having no objects.
pub async fn follow(client: Client, feed: Feed, updates: Sender<Update>) {
    let kind = feed.kind();
    let api = feed.api(client);
    let config = feed.watcher_config();
    let start_watch = || watcher(api.clone(), config.clone()).boxed();

    let mut events = start_watch();
    let mut state = WatchState::new(feed);
    let mut backoff = Backoff::up_to(MAX_RETRY_DELAY);

    while let Some(result) = events.next().await {
        match result {
            Ok(event) => {
                let Some(update) = state.handle_event(event) else {
                    continue;
                };
                backoff = Backoff::up_to(MAX_RETRY_DELAY);
                if updates.send(update).await.is_err() {
                    return;
                }
            }
            // Only a clear "not found" means that the CRD is missing. Treating any error that way
            // would withdraw every route.
            Err(error) if is_not_found(&error) && kind.is_gateway_api() => {
                let _ = updates.send(state.handle_missing_crd()).await;
                tokio::time::sleep(DISCOVERY_INTERVAL).await;
                events = start_watch();
            }
            Err(error) => {
                WATCH_FAILURES.inc();
                log_watch_error(kind, &error);
                backoff.wait().await;
            }
        }
    }
}

/// Turns the events of one watch into updates.
struct WatchState {
    feed: Feed,
    /// The objects that have been reported and not deleted since, each with its `spec_hash`.
    known: HashMap<Key, Option<u64>>,
    /// The objects seen so far in the list that is in progress.
    listed: HashMap<Key, Option<u64>>,
    /// The changes that have not been sent yet.
    pending: Update,
    hasher: RandomState,
}

impl WatchState {
    fn new(feed: Feed) -> Self {
        Self {
            feed,
            known: HashMap::new(),
            listed: HashMap::new(),
            pending: Update::default(),
            hasher: RandomState::new(),
        }
    }

    /// Covers all that the compiler reads of an object whose status the operator writes. It spares
    /// the compiler the events that those writes cause.
    fn spec_hash(&self, object: &WatchedObject) -> Option<u64> {
        let kind = self.feed.kind();
        if !kind.has_revisions() {
            return None;
        }

        let meta = decode::meta_of(kind, &object.metadata);
        Some(self.hasher.hash_one((meta, &object.body["spec"])))
    }

    /// Returns the update to send, or `None` while a list is in progress.
    fn handle_event(&mut self, event: watcher::Event<WatchedObject>) -> Option<Update> {
        match event {
            watcher::Event::Init => {
                self.pending = Update::default();
                self.listed = HashMap::new();
                None
            }
            watcher::Event::InitApply(object) => {
                let hash = self.spec_hash(&object);
                self.listed.insert(decode::key(&object.metadata), hash);
                self.pending.upsert(&self.feed, object, true);
                None
            }
            watcher::Event::InitDone => {
                // A known object that the new list lacks was deleted while the watch was down.
                for key in self.known.keys() {
                    if !self.listed.contains_key(key) {
                        self.pending.remove(&self.feed, key.clone());
                    }
                }
                self.known = std::mem::take(&mut self.listed);

                let installed = Event::Installed(self.feed.kind(), true);
                self.pending.events.push(installed);
                Some(self.take_update())
            }
            watcher::Event::Apply(object) => {
                let hash = self.spec_hash(&object);
                let last_hash = self.known.insert(decode::key(&object.metadata), hash);
                let is_news = hash.is_none() || last_hash != Some(hash);
                self.pending.upsert(&self.feed, object, is_news);
                Some(self.take_update())
            }
            watcher::Event::Delete(object) => {
                let key = decode::key(&object.metadata);
                self.known.remove(&key);
                self.pending.remove(&self.feed, key);
                Some(self.take_update())
            }
        }
    }

    /// Returns an update that says that the kind is not installed, and removes all its objects.
    fn handle_missing_crd(&mut self) -> Update {
        let not_installed = Event::Installed(self.feed.kind(), false);
        self.pending = Update::default();
        self.pending.events.push(not_installed);

        for (key, _) in self.known.drain() {
            self.pending.remove(&self.feed, key);
        }
        self.take_update()
    }

    fn take_update(&mut self) -> Update {
        let mut update = std::mem::take(&mut self.pending);
        update.complete = Some(self.feed.clone());
        update
    }
}

/// A field selector for one name. The name comes from a reference that a user wrote and may hold
/// any text, so it is escaped to keep it from adding a second term to the selector.
fn name_selector(name: &str) -> String {
    let escaped = name
        .replace('\\', "\\\\")
        .replace(',', "\\,")
        .replace('=', "\\=");
    format!("metadata.name={escaped}")
}

fn log_watch_error(kind: Kind, error: &watcher::Error) {
    let remedy = if is_not_found(error) {
        "; install the CRDs"
    } else {
        ""
    };
    tracing::warn!(
        kind = kind.name(),
        error = error.to_string(),
        "cannot watch{remedy}"
    );
}

fn is_not_found(error: &watcher::Error) -> bool {
    match error {
        watcher::Error::InitialListFailed(kube::Error::Api(status))
        | watcher::Error::WatchStartFailed(kube::Error::Api(status)) => status.code == 404,
        _ => false,
    }
}

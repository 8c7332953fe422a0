//! The objects in the files. Like the API server, it refuses an invalid one and keeps what it had under that name.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::api::ObjectMeta;
use serde::Deserialize;
use serde_json::Value;

use crate::api::text::{Label, Name};
use crate::api::value::Int;
use crate::api::{API_VERSION, Fault};
use crate::compile::gateway;
use crate::model::Key;
use crate::source::decode::{self, UnknownFields, typed};
use crate::source::files::{Diagnostic, Texts};
use crate::source::object::Labels;
use crate::source::yaml::{self, Document};
use crate::source::{Event, Kind, Object, Pod, Store, Subject};

const DEV_ADDRESS: &str = "bowline.dev/dev-address";
const DEV_ADDRESS_FIELD: &str = "metadata.annotations";

#[derive(Clone, Debug, PartialEq)]
pub struct Deployment {
    pub template: Pod,
    /// For each replica, the user's own process, or `None` for the echo application.
    pub applications: Vec<Option<SocketAddr>>,
    warning: Option<String>,
}

#[derive(Clone, PartialEq)]
enum Content {
    Object(Object),
    Deployment(Deployment),
}

#[derive(Clone)]
struct Entry {
    file: PathBuf,
    document: Document,
    /// Stands in for the UID and the creation time.
    serial: i64,
    content: Content,
}

#[derive(Clone, Default)]
pub struct Manifests {
    entries: BTreeMap<Subject, Entry>,
    last_serial: i64,
}

#[derive(Deserialize)]
struct Metadata {
    name: Name,
    namespace: Option<Label>,
}

impl Manifests {
    /// The objects after reading these files, and what was refused.
    pub fn reload(&self, texts: &Texts) -> (Self, Vec<Diagnostic>) {
        let (mut next, mut errors) = (Self { entries: BTreeMap::new(), ..*self }, Vec::new());
        let mut unreadable = Vec::new();
        for (file, text) in texts {
            let mut refuse = |line, message| errors.push(Diagnostic { file: file.clone(), line, message });
            let documents = text.as_deref().map(yaml::documents).inspect_err(|error| refuse(None, error.to_string()));
            let mut whole = documents.is_ok();
            for document in documents.unwrap_or_default() {
                let identified = document.map_err(|error| (error.line, error.message)).and_then(|document| {
                    let subject = identify(&document.value).map_err(|it| (document.line(&it.field), it.to_string()))?;
                    Ok(subject.map(|subject| (subject, document)))
                });
                whole &= identified.is_ok();
                if let Err((line, message)) = identified
                    .and_then(|it| it.map_or(Ok(()), |(subject, document)| next.add(self, subject, file, document)))
                {
                    refuse(Some(line), message);
                }
            }
            unreadable.extend((!whole).then_some(file));
        }
        // An object that is missing from a broken file may well be in the broken part.
        for (subject, entry) in self.entries.iter().filter(|(_, entry)| unreadable.contains(&&entry.file)) {
            next.entries.entry(subject.clone()).or_insert_with(|| entry.clone());
        }
        (next, errors)
    }

    fn add(&mut self, before: &Self, subject: Subject, file: &Path, document: Document) -> Result<(), (u64, String)> {
        if let Some(Entry { file, document: first, .. }) = self.entries.get(&subject) {
            let message =
                format!("{subject} is also at {}:{}; remove one", file.display(), first.line("metadata.name"));
            return Err((document.line("metadata.name"), message));
        }
        let previous = before.entries.get(&subject);
        self.last_serial += 1;
        let serial = previous.map_or(self.last_serial, |entry| entry.serial);
        match content(&subject, serial, &document.value) {
            Ok(content) => {
                self.entries
                    .extend(content.map(|content| (subject, Entry { file: file.into(), document, serial, content })));
                Ok(())
            }
            Err(fault) => {
                self.entries.extend(previous.map(|entry| (subject.clone(), entry.clone())));
                Err((document.line(&fault.field), format!("{subject}: {fault}")))
            }
        }
    }

    pub fn has(&self, subject: &Subject) -> bool {
        self.entries.contains_key(subject)
    }

    pub fn events_since<'a>(&'a self, before: &'a Self) -> impl Iterator<Item = Event> + 'a {
        let removed = before.entries.keys().filter(|subject| !self.has(subject)).cloned().map(Event::Remove);
        removed.chain(self.objects().cloned().map(Event::Upsert))
    }

    /// In the order in which they first appeared.
    fn objects(&self) -> impl Iterator<Item = &Object> {
        let mut entries: Vec<_> = self.entries.values().collect();
        entries.sort_by_key(|entry| entry.serial);
        entries
            .into_iter()
            .filter_map(|entry| if let Content::Object(object) = &entry.content { Some(object) } else { None })
    }

    pub fn deployments(&self) -> impl Iterator<Item = (&Key, &Deployment)> {
        self.entries.iter().filter_map(|(subject, entry)| match &entry.content {
            Content::Deployment(deployment) => Some((&subject.key, deployment)),
            Content::Object(_) => None,
        })
    }

    /// Those that are Bowline's, and may be served.
    pub fn gateways(&self) -> Vec<Key> {
        let mut store = Store::default();
        let is_relevant = |object: &&Object| matches!(object, Object::Gateway(_) | Object::GatewayClass(_));
        self.objects().filter(is_relevant).for_each(|object| _ = store.upsert(object.clone()));
        let gateways =
            self.objects().filter_map(|it| if let Object::Gateway(it) = it { Some(&it.meta.key) } else { None });
        gateways.filter(|key| gateway::spec(&store, key).is_some()).cloned().collect()
    }

    pub fn locate(&self, subject: &Subject, field: &str, message: &str) -> Option<Diagnostic> {
        let Entry { file, document, .. } = self.entries.get(subject)?;
        Some(Diagnostic {
            file: file.clone(),
            line: Some(document.line(field)),
            message: format!("{subject}: {message}"),
        })
    }

    pub fn warnings(&self) -> impl Iterator<Item = Diagnostic> {
        let locate = |(key, it): (&Key, &Deployment)| {
            self.locate(&Subject::new(Kind::Deployment, key), DEV_ADDRESS_FIELD, it.warning.as_ref()?)
        };
        self.deployments().filter_map(locate)
    }
}

fn is_read(kind: &Kind) -> bool {
    Kind::BOWLINE.contains(kind)
        || Kind::GATEWAY_API.contains(kind)
        || [Kind::Service, Kind::EndpointSlice, Kind::Secret, Kind::Namespace, Kind::Deployment].contains(kind)
}

/// `None` for a kind that is of no concern here.
fn identify(value: &Value) -> Result<Option<Subject>, Fault> {
    let (api_version, kind) = (value["apiVersion"].as_str(), value["kind"].as_str());
    let known = Kind::BOWLINE.into_iter().any(|known| Some(known.name()) == kind);
    if known && api_version.is_none_or(|it| it.starts_with("bowline.dev") && it != API_VERSION) {
        return Err(Fault::invalid("apiVersion", format!("must be {API_VERSION}")));
    }
    if api_version == Some(API_VERSION) && !known {
        return Err(Fault::invalid("kind", format!("must be one of {}", Kind::BOWLINE.map(Kind::name).join(", "))));
    }
    let Some(kind) = api_version.zip(kind).and_then(|(version, kind)| Kind::find(version, kind)).filter(is_read) else {
        return Ok(None);
    };
    let metadata: Metadata = typed("metadata", &value["metadata"], UnknownFields::Ignore)?;
    let namespace =
        if kind.is_namespaced() { metadata.namespace.as_deref().unwrap_or("default") } else { &metadata.name };
    Ok(Some(Subject { kind, key: Key::new(namespace, &metadata.name) }))
}

fn content(subject: &Subject, serial: i64, value: &Value) -> Result<Option<Content>, Fault> {
    let metadata = ObjectMeta {
        name: Some(subject.key.name.to_string()),
        namespace: Some(subject.key.namespace.to_string()),
        uid: Some(serial.to_string()),
        creation_timestamp: Timestamp::from_second(serial).ok().map(Time),
        ..ObjectMeta::default()
    };
    if value.get("spec").is_none() && ![Kind::EndpointSlice, Kind::Secret, Kind::Namespace].contains(&subject.kind) {
        return Err(Fault::invalid("spec", "is required"));
    }
    if subject.kind == Kind::Deployment {
        return Ok(deployment(metadata, value)?.map(Content::Deployment));
    }
    let part = |name: &str, kinds: &[Kind]| {
        let part = Some(&value["metadata"][name]).filter(|_| kinds.contains(&subject.kind));
        part.map(|it| typed(&format!("metadata.{name}"), it, UnknownFields::Ignore)).transpose()
    };
    let (annotations, labels) =
        (part("annotations", &[Kind::Gateway])?, part("labels", &[Kind::Namespace, Kind::EndpointSlice])?);
    let object =
        decode::decode(subject.kind, &ObjectMeta { annotations, labels, ..metadata }, value, UnknownFields::Refuse)?;
    // A Gateway or a route that Bowline cannot read may be meant for another controller, so its verdict decides.
    match object
        .as_ref()
        .and_then(Object::fault)
        .filter(|_| subject.kind != Kind::Gateway && !Kind::ROUTES.contains(&subject.kind))
    {
        Some(fault) => Err(fault.clone()),
        None => Ok(object.map(Content::Object)),
    }
}

fn deployment(metadata: ObjectMeta, value: &Value) -> Result<Option<Deployment>, Fault> {
    let template = &value["spec"]["template"];
    let labels: Labels =
        typed("spec.template.metadata.labels", &template["metadata"]["labels"], UnknownFields::Ignore)?;
    if let Some(account) = template["spec"].get("serviceAccountName") {
        typed::<Name>("spec.template.spec.serviceAccountName", account, UnknownFields::Ignore)?;
    }
    let replicas =
        value["spec"].get("replicas").map(|it| typed::<Int<0, 64>>("spec.replicas", it, UnknownFields::Ignore));
    let replicas = replicas.transpose()?.map(|count| usize::from(count.short()));
    let annotation = [value, template].into_iter().find_map(|it| it["metadata"]["annotations"].get(DEV_ADDRESS));
    let mut applications = annotation.map_or_else(|| Ok(vec![None; replicas.unwrap_or(1)]), addresses)?;
    let warning = replicas.filter(|count| *count > applications.len()).map(|count| {
        format!("{DEV_ADDRESS} names {} of {count} replicas, and only those are started", applications.len())
    });
    applications.truncate(replicas.unwrap_or(usize::MAX));
    let template = decode::pod(&ObjectMeta { labels: Some(labels), ..metadata }, template);
    Ok(template.map(|template| Deployment { template, applications, warning }))
}

fn addresses(annotation: &Value) -> Result<Vec<Option<SocketAddr>>, Fault> {
    let parse = |text: &str| {
        text.trim().replace("localhost", "127.0.0.1").parse().ok().filter(|it: &SocketAddr| it.port() != 0).map(Some)
    };
    annotation.as_str().and_then(|list| list.split(',').map(parse).collect()).ok_or_else(|| {
        Fault::invalid(
            DEV_ADDRESS_FIELD,
            format!("{DEV_ADDRESS} must list addresses such as 127.0.0.1:9001,127.0.0.1:9002"),
        )
    })
}

//! Turns an object's JSON into the slim form that the store holds. An object that cannot be decoded
//! yields a fault of its own, so it never makes a whole list fail.

use std::net::IpAddr;
use std::sync::Arc;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::api::ObjectMeta;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::networking::{Ingress, NetworkPolicy};
use super::object::{
    DIGEST_ANNOTATION, Declared, EndpointSlice, GATEWAY_NAME_LABEL, Labels, MANAGED_BY_LABEL, Meta,
    Namespace, Node, Object, Owner, PROXY_CONTAINER, Pod, Service, ServicePort,
};
use super::{ConfigMap, Kind, Secret, Subject};
use crate::api::mesh_service::TargetPort;
use crate::api::{Fault, Spec};
use crate::model::{Key, Locality};

pub const UNKNOWN_FIELD: &str = "is not a known field; check its spelling";

/// What to do when an object of one of Bowline's kinds has a field that this program does not know.
#[derive(Clone, Copy, PartialEq)]
pub enum UnknownFields {
    /// For objects from files, where an unknown field is a typing mistake.
    Refuse,
    /// For objects from the API server, which has checked them against their CRD. During an upgrade
    /// the CRD is newer than the operator.
    Ignore,
}

/// Decodes one object. `body` holds its other top-level fields, such as `spec` and `status`.
///
/// Returns `Ok(None)` for an object that the store does not keep, such as a finished pod.
#[deny(clippy::wildcard_enum_match_arm)]
pub fn decode(
    kind: Kind,
    metadata: &ObjectMeta,
    body: &Value,
    unknown: UnknownFields,
) -> Result<Option<Object>, Fault> {
    let meta = meta_of(kind, metadata);
    let spec = &body["spec"];

    let object = match kind {
        Kind::MeshService => Object::MeshService(declared(meta, spec, unknown)),
        Kind::ApiVersion => Object::ApiVersion(declared(meta, spec, unknown)),
        Kind::RateLimit => Object::RateLimit(declared(meta, spec, unknown)),
        Kind::CircuitPolicy => Object::CircuitPolicy(declared(meta, spec, unknown)),
        Kind::MeshIdentity => Object::MeshIdentity(declared(meta, spec, unknown)),

        // Bowline knows only some of Gateway API's fields, so an unknown one is not a mistake.
        Kind::GatewayClass => Object::GatewayClass(declared(meta, spec, UnknownFields::Ignore)),
        Kind::Gateway => Object::Gateway(declared(meta, spec, UnknownFields::Ignore)),
        Kind::HttpRoute => Object::HttpRoute(declared(meta, spec, UnknownFields::Ignore)),
        Kind::GrpcRoute => Object::GrpcRoute(declared(meta, spec, UnknownFields::Ignore)),
        Kind::ListenerSet => Object::ListenerSet(declared(meta, spec, UnknownFields::Ignore)),
        Kind::TlsRoute => Object::TlsRoute(declared(meta, spec, UnknownFields::Ignore)),
        Kind::TcpRoute => Object::TcpRoute(declared(meta, spec, UnknownFields::Ignore)),
        Kind::BackendTlsPolicy => {
            Object::BackendTlsPolicy(declared(meta, spec, UnknownFields::Ignore))
        }
        Kind::ReferenceGrant => Object::ReferenceGrant(declared(meta, spec, UnknownFields::Ignore)),

        Kind::Service => Object::Service(service(meta, body)?),
        Kind::Secret => Object::Secret(Secret::decode(meta, body)?),
        Kind::ConfigMap => Object::ConfigMap(ConfigMap::decode(meta, body)),
        Kind::Namespace => {
            let labels = metadata.labels.clone().unwrap_or_default();
            Object::Namespace(Namespace { meta, labels })
        }
        Kind::Node => Object::Node(Node {
            key: meta.key,
            zone: label(metadata, "topology.kubernetes.io/zone").map(Arc::from),
        }),
        Kind::Ingress => Object::Ingress(Ingress::decode(meta.key, spec)),
        Kind::NetworkPolicy => Object::NetworkPolicy(NetworkPolicy::decode(meta.key, spec)?),
        Kind::EndpointSlice => return Ok(endpoint_slice(metadata, body).map(Object::EndpointSlice)),
        Kind::Pod => return Ok(pod(metadata, body).map(Object::Pod)),

        // The store has no table for these kinds.
        Kind::Deployment
        | Kind::StatefulSet
        | Kind::DaemonSet
        | Kind::Job
        | Kind::CronJob
        | Kind::ControllerRevision
        | Kind::ServiceAccount
        | Kind::PodDisruptionBudget
        | Kind::Event => return Ok(None),
    };
    Ok(Some(object))
}

/// The key of an object. A cluster-scoped object uses its name as the namespace too.
pub fn key(metadata: &ObjectMeta) -> Key {
    let name = metadata.name.as_deref().unwrap_or_default();
    let namespace = metadata.namespace.as_deref().unwrap_or(name);
    Key::new(namespace, name)
}

pub fn meta(metadata: &ObjectMeta) -> Meta {
    let key = key(metadata);
    let owner = known_owner(metadata, &key).map(Box::new);
    let created = metadata.creation_timestamp.as_ref().map(|time| time.0);

    Meta {
        key,
        uid: metadata.uid.as_deref().unwrap_or_default().into(),
        generation: metadata.generation.unwrap_or_default(),
        created: created.unwrap_or_default(),
        deleting: metadata.deletion_timestamp.is_some(),
        annotations: bowline_annotations(metadata),
        owner,
    }
}

/// Like [`meta`], but an orphaned Service or HTTPRoute is given back to the MeshService that has
/// the same name.
pub fn meta_of(kind: Kind, metadata: &ObjectMeta) -> Meta {
    let mut meta = meta(metadata);

    let is_child_kind = kind == Kind::Service || kind == Kind::HttpRoute;
    let belongs_to_gateway = label(metadata, GATEWAY_NAME_LABEL).is_some();
    if is_child_kind && !belongs_to_gateway && is_orphaned_child(metadata) {
        let owner = Owner {
            subject: Subject::new(Kind::MeshService, &meta.key),
            uid: "".into(),
        };
        meta.owner = Some(Box::new(owner));
    }
    meta
}

/// Whether Bowline created the object and the object has since lost its owner reference, as happens
/// in a restore from a backup.
pub fn is_orphaned_child(metadata: &ObjectMeta) -> bool {
    let is_managed = label(metadata, MANAGED_BY_LABEL) == Some("bowline");
    let has_digest = metadata
        .annotations
        .as_ref()
        .is_some_and(|annotations| annotations.contains_key(DIGEST_ANNOTATION));

    is_managed && has_digest && controller(metadata).is_none()
}

fn label<'a>(metadata: &'a ObjectMeta, name: &str) -> Option<&'a str> {
    metadata.labels.as_ref()?.get(name).map(String::as_str)
}

fn bowline_annotations(metadata: &ObjectMeta) -> Labels {
    let mut annotations = Labels::new();
    for (name, value) in metadata.annotations.iter().flatten() {
        if name.starts_with("bowline.dev/") && name != DIGEST_ANNOTATION {
            annotations.insert(name.clone(), value.clone());
        }
    }
    annotations
}

/// The owner reference that is marked as the object's controller.
pub(crate) fn controller(metadata: &ObjectMeta) -> Option<&OwnerReference> {
    let owners = metadata.owner_references.as_ref()?;
    owners.iter().find(|owner| owner.controller == Some(true))
}

/// The object's controller, if Bowline knows its kind.
fn known_owner(metadata: &ObjectMeta, key: &Key) -> Option<Owner> {
    let reference = controller(metadata)?;
    let subject = Subject {
        kind: Kind::find(&reference.api_version, &reference.kind)?,
        key: key.sibling(&reference.name),
    };

    Some(Owner {
        subject,
        uid: reference.uid.as_str().into(),
    })
}

/// Deserializes `value`, which is found at `field` in its object. A fault names the exact field
/// that is wrong. A missing or null value is read as an empty object.
pub fn typed<T: DeserializeOwned>(
    field: &str,
    value: &Value,
    unknown: UnknownFields,
) -> Result<T, Fault> {
    let empty = json!({});
    let value = if value.is_null() { &empty } else { value };

    let mut first_unknown = None;
    let mut note_unknown = |path: serde_ignored::Path| {
        if first_unknown.is_none() {
            first_unknown = Some(format_path(&path));
        }
    };
    let deserializer = serde_ignored::Deserializer::new(value, &mut note_unknown);
    let decoded = serde_path_to_error::deserialize(deserializer);

    // An unknown field is reported first, since a misspelt field also shows up as a missing one.
    if unknown == UnknownFields::Refuse
        && let Some(path) = first_unknown
    {
        return Err(Fault::invalid(format!("{field}{path}"), UNKNOWN_FIELD));
    }
    decoded.map_err(|error| fault_from_serde(field, &error))
}

fn fault_from_serde(field: &str, error: &serde_path_to_error::Error<serde_json::Error>) -> Fault {
    // The path of an error in the value itself is a lone dot.
    let full_path = format!("{field}.{}", error.path());
    let path = full_path.trim_end_matches('.');

    let message = error.inner().to_string();
    let missing_field = message
        .strip_prefix("missing field `")
        .and_then(|rest| rest.strip_suffix('`'));

    match missing_field {
        Some(name) => Fault::invalid(format!("{path}.{name}"), "is required"),
        None => Fault::invalid(path, format!("{message:.512}")),
    }
}

/// Writes a path in the form `.ports[0].name`.
fn format_path(path: &serde_ignored::Path) -> String {
    use serde_ignored::Path;

    match path {
        Path::Root => String::new(),
        Path::Seq { parent, index } => format!("{}[{index}]", format_path(parent)),
        Path::Map { parent, key } => format!("{}.{key}", format_path(parent)),
        Path::Some { parent }
        | Path::NewtypeStruct { parent }
        | Path::NewtypeVariant { parent } => format_path(parent),
    }
}

/// Decodes and validates a spec. An invalid spec still yields an object, which carries the fault.
pub(super) fn declared<S: Spec>(meta: Meta, spec: &Value, unknown: UnknownFields) -> Declared<S> {
    let mut object = Declared {
        meta,
        spec: None,
        fault: None,
        accepted: None,
        accepted_generation: 0,
    };

    match valid_spec(&object.meta.key.name, spec, unknown) {
        Ok(valid) => object.spec = Some(Arc::new(valid)),
        Err(fault) => {
            object.spec = S::salvage(spec).map(Arc::new);
            object.fault = Some(fault);
        }
    }
    object
}

fn valid_spec<S: Spec>(name: &str, value: &Value, unknown: UnknownFields) -> Result<S, Fault> {
    let spec: S = typed("spec", value, unknown)?;
    spec.validate(name)?;
    Ok(spec)
}

fn service(meta: Meta, body: &Value) -> Result<Service, Fault> {
    // Serde quotes the names of these two structs in its errors.
    #[derive(Default, Deserialize)]
    #[serde(default)]
    struct Spec {
        selector: Labels,
        ports: Vec<Port>,
    }

    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Port {
        #[serde(default)]
        name: String,
        port: u16,
        target_port: Option<TargetPort>,
        protocol: Option<String>,
        app_protocol: Option<String>,
    }

    let spec: Spec = typed("spec", &body["spec"], UnknownFields::Ignore)?;

    let mut ports = Vec::new();
    for port in spec.ports {
        if port.protocol.as_deref().unwrap_or("TCP") != "TCP" {
            continue;
        }
        ports.push(ServicePort {
            name: port.name,
            port: port.port,
            target: port.target_port.unwrap_or(TargetPort::Number(port.port)),
            app_protocol: port.app_protocol,
        });
    }

    let service_type = &body["spec"]["type"];
    let is_load_balancer = service_type == "LoadBalancer";
    let is_external = is_load_balancer || service_type == "NodePort";

    Ok(Service {
        meta,
        selector: spec.selector,
        ports,
        cluster_ips: items(&body["spec"]["clusterIPs"]).filter_map(ip).collect(),
        headless: body["spec"]["clusterIP"] == "None",
        ingress: load_balancer_addresses(&body["status"]),
        is_load_balancer,
        is_external: is_external || body["spec"]["externalIPs"][0].is_string(),
        hides_clients: is_external && body["spec"]["externalTrafficPolicy"] == "Cluster",
        publishes_unready: body["spec"]["publishNotReadyAddresses"] == true,
        has_affinity: body["spec"]["sessionAffinity"] == "ClientIP",
        locality: locality(&body["spec"]),
    })
}

/// As for kube-proxy, `internalTrafficPolicy` wins over `trafficDistribution`.
fn locality(service_spec: &Value) -> Locality {
    if service_spec["internalTrafficPolicy"] == "Local" {
        return Locality::OnlyNode;
    }

    match service_spec["trafficDistribution"].as_str() {
        Some("PreferClose" | "PreferSameZone") => Locality::PreferZone,
        Some("PreferSameNode") => Locality::PreferNode,
        _ => Locality::Anywhere,
    }
}

fn load_balancer_addresses(status: &Value) -> Vec<String> {
    items(&status["loadBalancer"]["ingress"])
        .filter_map(|entry| entry["ip"].as_str().or(entry["hostname"].as_str()))
        .map(String::from)
        .collect()
}

/// Returns `None` for a slice that belongs to no Service.
fn endpoint_slice(metadata: &ObjectMeta, body: &Value) -> Option<EndpointSlice> {
    let key = key(metadata);
    let service = key.sibling(label(metadata, "kubernetes.io/service-name")?);

    let mut ports = Vec::new();
    for port in items(&body["ports"]) {
        if let Some(number) = port_number(&port["port"]) {
            let name = port["name"].as_str().unwrap_or_default();
            ports.push((name.to_owned(), number));
        }
    }

    Some(EndpointSlice {
        key,
        service,
        ports,
        // An endpoint with no `ready` condition counts as ready.
        ready: addresses_where(body, |conditions| conditions["ready"] != false),
        serving_while_deleted: addresses_where(body, |conditions| {
            conditions["serving"] == true && conditions["terminating"] == true
        }),
    })
}

/// The addresses of the endpoints whose conditions pass the test.
fn addresses_where(slice: &Value, passes: impl Fn(&Value) -> bool) -> Vec<IpAddr> {
    // The API server does not check the addresses in a slice of host names, so such a slice could
    // point at the gateway's own admin port.
    if slice["addressType"] == "FQDN" {
        return Vec::new();
    }

    items(&slice["endpoints"])
        .filter(|endpoint| passes(&endpoint["conditions"]))
        .filter_map(|endpoint| ip(&endpoint["addresses"][0]))
        .collect()
}

/// Decodes a pod, or the pod template of a workload such as a Deployment. Returns `None` for a pod
/// that has finished.
pub fn pod(metadata: &ObjectMeta, body: &Value) -> Option<Pod> {
    let spec = &body["spec"];
    let status = &body["status"];
    if matches!(status["phase"].as_str(), Some("Succeeded" | "Failed")) {
        return None;
    }

    // A pod's generation changes for reasons that do not matter to the mesh.
    let mut meta = meta(metadata);
    meta.generation = 0;

    // The API server still accepts the older name of the field, and charts still use it.
    let service_account = ["serviceAccountName", "serviceAccount"]
        .into_iter()
        .filter_map(|field| spec[field].as_str())
        .find(|name| !name.is_empty())
        .unwrap_or("default");
    let named_ports = named_ports(spec);
    let ips = items(&status["podIPs"])
        .filter_map(|entry| ip(&entry["ip"]))
        .collect();

    let is_marked_ready = has_true_condition(status, &json!("Ready"));
    let ready = !meta.deleting && is_marked_ready;
    let presumed_ready = !meta.deleting
        && !is_marked_ready
        && readiness_gates_pass(spec, status)
        && containers_are_ready(status);

    Some(Pod {
        serving_while_deleted: meta.deleting && is_marked_ready,
        node: spec["nodeName"].as_str().map(Arc::from),
        meta,
        labels: metadata.labels.clone().unwrap_or_default(),
        service_account: service_account.into(),
        ips,
        metrics_ports: metrics_ports(metadata, &named_ports),
        named_ports,
        ready,
        presumed_ready,
        has_proxy: all_containers(spec).any(|container| container["name"] == PROXY_CONTAINER),
        host_network: spec["hostNetwork"] == true,
        loopback: None,
    })
}

/// The containers of a pod's spec, followed by its init containers.
pub(crate) fn all_containers(pod_spec: &Value) -> impl Iterator<Item = &Value> {
    items(&pod_spec["containers"]).chain(items(&pod_spec["initContainers"]))
}

fn named_ports(pod_spec: &Value) -> Vec<(String, u16)> {
    let mut ports = Vec::new();
    for container in all_containers(pod_spec) {
        for port in items(&container["ports"]) {
            if let Some(name) = port["name"].as_str()
                && let Some(number) = port_number(&port["containerPort"])
            {
                ports.push((name.to_owned(), number));
            }
        }
    }
    ports
}

fn metrics_ports(metadata: &ObjectMeta, named_ports: &[(String, u16)]) -> Vec<u16> {
    let annotation = |name: &str| {
        let annotations = metadata.annotations.as_ref()?;
        annotations.get(&format!("prometheus.io/{name}"))
    };

    if annotation("scrape").is_some_and(|value| value == "true")
        && let Some(port) = annotation("port")
    {
        // The agent takes over a scrape that these annotations ask for, unless it uses TLS.
        let uses_tls = annotation("scheme").is_some_and(|scheme| scheme == "https");
        if uses_tls && let Ok(number) = port.parse() {
            return vec![number];
        }
        return Vec::new();
    }

    named_ports
        .iter()
        .filter(|(name, _)| name.contains("metrics") || name.contains("prom"))
        .map(|(_, number)| *number)
        .collect()
}

fn has_true_condition(status: &Value, condition_type: &Value) -> bool {
    items(&status["conditions"])
        .any(|condition| condition["type"] == *condition_type && condition["status"] == "True")
}

fn readiness_gates_pass(spec: &Value, status: &Value) -> bool {
    items(&spec["readinessGates"]).all(|gate| has_true_condition(status, &gate["conditionType"]))
}

fn containers_are_ready(status: &Value) -> bool {
    for condition in items(&status["conditions"]) {
        if condition["type"] == "ContainersReady" {
            return condition["status"] == "True";
        }
    }

    let containers = &status["containerStatuses"];
    let any_has_reported = containers[0].is_object();
    any_has_reported && items(containers).all(|container| container["ready"] == true)
}

/// The entries of a JSON list. Any other value has no entries.
pub fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

pub(crate) fn port_number(number: &Value) -> Option<u16> {
    u16::try_from(number.as_u64()?).ok()
}

fn ip(text: &Value) -> Option<IpAddr> {
    text.as_str()?.parse().ok()
}

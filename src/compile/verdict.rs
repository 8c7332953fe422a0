//! What Bowline thinks of each object. With the proxies' acknowledgements, it becomes the object's status.

use jiff::Timestamp;

use super::children::{self, Child};
use super::policy::{self, Policy};
use super::resolve::{self, Shape};
use super::{gateway, identity, injection, service};
use crate::api::Fault;
use crate::api::api_version::{ApiVersionSpec, Phase};
use crate::api::circuit_policy::CircuitPolicySpec;
use crate::api::gateway::Reference;
use crate::api::rate_limit::RateLimitSpec;
use crate::model::{Key, Mesh, Scope};
use crate::source::store::in_namespace;
use crate::source::{Kind, Meta, Store, Subject};

#[derive(Clone, Debug, PartialEq)]
pub struct Verdict {
    pub meta: Meta,
    pub accepted: Result<(), Fault>,
    /// Something legal that is probably not what the user wants.
    pub warning: Option<String>,
    /// The rollouts that it is ready after. Its proxies are counted in the first.
    pub scopes: Vec<Scope>,
    pub children: Vec<Child>,
    pub detail: Detail,
    /// When it changes with no event.
    pub expires: Option<Timestamp>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Detail {
    None,
    /// It has no status of Bowline's.
    Silent,
    /// It has no status of Bowline's, and is told this once, in an Event.
    Notice {
        reason: &'static str,
        note: &'static str,
    },
    Version(Phase),
    Identity {
        spiffe_id: String,
    },
    Gateway {
        listeners: Vec<ListenerVerdict>,
        addresses: Vec<String>,
    },
    /// `parents` has only those that are Bowline's.
    Route {
        parents: Vec<(Reference, Result<(), Fault>)>,
        backends: Result<(), Fault>,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct ListenerVerdict {
    pub name: String,
    pub port: u16,
    pub accepted: Result<(), Fault>,
    pub attached_routes: usize,
}

impl Verdict {
    pub(super) fn new(meta: &Meta, accepted: Result<(), Fault>, scope: Option<Scope>) -> Self {
        let (meta, scopes) = (meta.clone(), Vec::from_iter(scope));
        Self { meta, accepted, warning: None, scopes, children: Vec::new(), detail: Detail::None, expires: None }
    }

    /// Everything that is wrong with the object or a part of it.
    pub fn faults(&self) -> Vec<&Fault> {
        let parts = match &self.detail {
            Detail::Route { parents, .. } if parents.is_empty() => return Vec::new(),
            Detail::Route { parents, backends } => parents.iter().map(|(_, result)| result).chain([backends]).collect(),
            Detail::Gateway { listeners, .. } => listeners.iter().map(|listener| &listener.accepted).collect(),
            _ => Vec::new(),
        };
        let mut faults: Vec<_> = [&self.accepted].into_iter().chain(parts).filter_map(|it| it.as_ref().err()).collect();
        faults.dedup();
        faults
    }
}

pub fn judge(store: &Store, mesh: &Mesh, Subject { kind, key }: &Subject, now: Timestamp) -> Option<Verdict> {
    match kind {
        Kind::MeshService => mesh_service(store, mesh, key),
        Kind::ApiVersion => attached(store, key).map(|(verdict, spec)| with_phase(verdict, spec, now)),
        Kind::RateLimit => attached::<RateLimitSpec>(store, key).map(|(verdict, _)| verdict),
        Kind::CircuitPolicy => attached::<CircuitPolicySpec>(store, key).map(|(verdict, _)| verdict),
        Kind::MeshIdentity => identity::verdict(store, mesh, key, now),
        Kind::Gateway => gateway(store, key),
        Kind::HttpRoute => route(store, key),
        Kind::Namespace => injection::namespace(store, key),
        Kind::Pod => injection::pod(store, key, now),
        _ => None,
    }
}

fn mesh_service(store: &Store, mesh: &Mesh, key: &Key) -> Option<Verdict> {
    let object = store.mesh_services.get(key)?;
    let (_, accepted) = object.judge(|spec| resolve::check(store, key, spec));
    let mut verdict = Verdict::new(&object.meta, accepted, Some(Scope::Service(key.clone())));
    if let Some(shape) = Shape::of(store, key) {
        let parent = shape.spec.expose.as_ref().map(|expose| gateway::exposed_parent(key, expose));
        verdict.scopes.extend(parent.map(|parent| Scope::Gateway(gateway::parent_key(key, &parent))));
        verdict.children = children::of_mesh_service(store, &object.meta, &shape);
        let account = identity::of_service(store, mesh, key, shape.spec);
        let mut selected = in_namespace(&store.pods, &key.namespace).filter(|(_, pod)| shape.selects(pod));
        verdict.warning = selected.find_map(|(key, pod)| {
            let why = service::disqualification(pod, shape.spec, &account)?;
            Some(format!("The pod {} gets no traffic from the mesh: it {why}.", key.name))
        });
    }
    Some(verdict)
}

fn attached<'a, P: Policy>(store: &'a Store, key: &Key) -> Option<(Verdict, Option<&'a P>)> {
    let object = P::table(store).get(key)?;
    let (spec, accepted) = object.judge(|spec| policy::check(store, &object.meta, spec));
    let scope = spec.map(|spec| Scope::Service(key.sibling(spec.service())));
    Some((Verdict::new(&object.meta, accepted, scope), spec))
}

fn with_phase(verdict: Verdict, spec: Option<&ApiVersionSpec>, now: Timestamp) -> Verdict {
    let Some(spec) = spec else { return verdict };
    let steps = [(spec.deprecated_at, Phase::Deprecated), (spec.sunset_at, Phase::Sunset)];
    let steps = || steps.into_iter().filter_map(|(at, phase)| Some((at?.0, phase)));
    let phase = steps().rfind(|(at, _)| *at <= now).map_or(Phase::Current, |(_, phase)| phase);
    Verdict { detail: Detail::Version(phase), expires: steps().map(|(at, _)| at).find(|at| *at > now), ..verdict }
}

fn gateway(store: &Store, key: &Key) -> Option<Verdict> {
    let (object, spec) = (store.gateways.get(key)?, gateway::spec(store, key)?);
    let routes = gateway::routes(store, key);
    let listeners = spec.listeners.iter().map(|listener| ListenerVerdict {
        name: listener.name.clone(),
        port: listener.port.short(),
        accepted: gateway::check_listener(spec, listener),
        attached_routes: routes.iter().filter(|(.., on)| on.iter().any(|(it, _)| it.name == listener.name)).count(),
    });
    let service = store.services.get(&children::gateway_name(key));
    let addresses = service.map(|service| match service.ingress.as_slice() {
        [] => service.cluster_ips.iter().map(ToString::to_string).collect(),
        ingress => ingress.to_vec(),
    });
    let detail = Detail::Gateway { listeners: listeners.collect(), addresses: addresses.unwrap_or_default() };
    let children = children::of_gateway(store, &object.meta, &gateway::ports(spec));
    let accepted = object.judge(|_| Ok(())).1.and(children.as_ref().map(drop).map_err(Clone::clone));
    let accepted = accepted.and(gateway::trusted_hops(&object.meta).map(drop));
    let verdict = Verdict::new(&object.meta, accepted, Some(Scope::Gateway(key.clone())));
    Some(Verdict { detail, children: children.unwrap_or_default(), ..verdict })
}

fn route(store: &Store, key: &Key) -> Option<Verdict> {
    let object = store.routes.get(key)?;
    let spec = object.spec.as_deref()?;
    let accepted = object.fault.clone().map_or(Ok(()), |fault| Err(Fault { reason: "UnsupportedValue", ..fault }));
    let parents = spec.parent_refs.iter().filter_map(|parent| {
        let attachment = gateway::attach(store, key, parent, &spec.hostnames)?;
        Some((parent.clone(), accepted.clone().and(attachment.map(drop))))
    });
    let mut backends = spec.rules.iter().flat_map(|rule| &rule.backend_refs);
    let backends = backends.try_for_each(|backend| gateway::backend(store, key, backend).map(drop));
    let detail = Detail::Route { parents: parents.collect(), backends };
    Some(Verdict { detail, ..Verdict::new(&object.meta, accepted, None) })
}

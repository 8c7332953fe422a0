//! Gateways and the HTTPRoutes that attach to them.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::resolve::Shape;
use crate::api::Fault;
use crate::api::gateway::{
    CLASS, Filter, FromNamespaces, GROUP, GatewaySpec, HttpRouteSpec, Listener, Match, PathRewrite, PathType,
    Reference, Rule,
};
use crate::api::mesh_service::Expose;
use crate::api::text::Hostname;
use crate::model::{Backend, Gateway, Host, Key, PathMatch, Route};
use crate::pod;
use crate::source::store::Target;
use crate::source::{Declared, Kind, Meta, Store};

/// The spec in force of a Gateway of Bowline's class.
pub fn spec<'a>(store: &'a Store, key: &Key) -> Option<&'a GatewaySpec> {
    store.gateways.get(key)?.judge(|_| Ok(())).0.filter(|spec| spec.gateway_class_name == CLASS)
}

pub fn check_listener(spec: &GatewaySpec, listener: &Listener) -> Result<(), Fault> {
    let index = spec.listeners.iter().position(|other| other.name == listener.name).unwrap_or_default();
    if listener.protocol != "HTTP" {
        return Err(Fault::new("UnsupportedProtocol", format!("spec.listeners[{index}].protocol"), "must be HTTP"));
    }
    if listener.allowed_routes.namespaces.from == FromNamespaces::Selector {
        let field = format!("spec.listeners[{index}].allowedRoutes.namespaces.from");
        return Err(Fault::new("UnsupportedValue", field, "must be Same or All"));
    }
    Ok(())
}

fn listeners(spec: &GatewaySpec) -> impl Iterator<Item = &Listener> {
    spec.listeners.iter().filter(|listener| check_listener(spec, listener).is_ok())
}

/// The name and port of each listener that is served.
pub fn named_ports(store: &Store, key: &Key) -> Vec<(String, u16)> {
    spec(store, key)
        .into_iter()
        .flat_map(listeners)
        .map(|listener| (listener.name.clone(), listener.port.short()))
        .collect()
}

pub fn ports(spec: &GatewaySpec) -> BTreeSet<u16> {
    listeners(spec).map(|listener| listener.port.short()).collect()
}

pub fn trusted_hops(gateway: &Meta) -> Result<u8, Fault> {
    let hops =
        pod::annotation(&gateway.annotations, "trusted-hops", "a number from 0 to 255", |text| text.parse().ok());
    hops.map(Option::unwrap_or_default).map_err(|fault| Fault { reason: "InvalidParameters", ..fault })
}

pub fn exposed_parent(service: &Key, expose: &Expose) -> Reference {
    Reference {
        namespace: Some(expose.gateway.namespace.as_deref().unwrap_or(&service.namespace).into()),
        name: expose.gateway.name.to_string(),
        section_name: expose.gateway.section_name.as_deref().map(Into::into),
        ..Reference::default()
    }
}

pub fn parent_key(route: &Key, parent: &Reference) -> Key {
    Key::new(parent.namespace.as_deref().unwrap_or(&route.namespace), &parent.name)
}

/// Listeners, each with a host name that it shares with a route.
pub type Attachment<'a> = Vec<(&'a Listener, String)>;

/// Where a route attaches to one parent. `None` if the parent is not Bowline's.
pub fn attach<'a>(
    store: &'a Store,
    route: &Key,
    parent: &Reference,
    hostnames: &[Hostname],
) -> Option<Result<Attachment<'a>, Fault>> {
    let key = parent_key(route, parent);
    let spec = spec(store, &key).filter(|_| parent.is(GROUP, "Gateway"))?;
    let refuse =
        |reason, why: &str| Some(Err(Fault::new(reason, "spec.parentRefs", format!("the Gateway {key} {why}"))));
    let mut chosen: Vec<_> = listeners(spec)
        .filter(|listener| parent.section_name.as_ref().is_none_or(|name| *name == listener.name))
        .filter(|listener| parent.port.is_none_or(|port| port == listener.port.short()))
        .collect();
    if chosen.is_empty() {
        return refuse("NoMatchingParent", "has no such HTTP listener");
    }
    chosen.retain(|listener| {
        listener.allowed_routes.namespaces.from == FromNamespaces::All || key.namespace == route.namespace
    });
    if chosen.is_empty() {
        return refuse(
            "NotAllowedByListeners",
            "takes no routes from this namespace; set allowedRoutes on its listener",
        );
    }
    let wanted: Vec<&str> =
        if hostnames.is_empty() { vec!["*"] } else { hostnames.iter().map(|name| &**name).collect() };
    let shared = |listener: &'a Listener| {
        let own = listener.hostname.as_deref().unwrap_or("*");
        let narrower = move |name: &&str| {
            if covers(own, name) { Some(name.to_string()) } else { covers(name, own).then(|| own.into()) }
        };
        wanted.iter().filter_map(narrower).map(move |name| (listener, name))
    };
    let attachment: Attachment = chosen.into_iter().flat_map(shared).collect();
    if attachment.is_empty() {
        refuse("NoMatchingListenerHostname", "serves none of these host names")
    } else {
        Some(Ok(attachment))
    }
}

fn covers(pattern: &str, name: &str) -> bool {
    pattern.strip_prefix('*').map_or(pattern == name, |suffix| name.ends_with(suffix))
}

pub fn route_spec(route: &Declared<HttpRouteSpec>) -> Option<&HttpRouteSpec> {
    route.valid().or(route.accepted.as_deref())
}

/// The routes on a gateway, oldest first.
pub fn routes<'a>(store: &'a Store, gateway: &Key) -> Vec<(&'a Key, &'a HttpRouteSpec, Attachment<'a>)> {
    let routes = store.attached(Kind::HttpRoute, &store.routes, &Target::Gateway(gateway.clone()));
    let attached = routes.into_iter().filter_map(|route| {
        let (key, spec) = (&route.meta.key, route_spec(route)?);
        let parents = spec.parent_refs.iter().filter(|parent| parent_key(key, parent) == *gateway);
        Some((
            key,
            spec,
            parents.filter_map(|parent| attach(store, key, parent, &spec.hostnames)?.ok()).flatten().collect(),
        ))
    });
    attached.collect()
}

/// The gateways that an accepted route sends to the service.
pub fn sending_to(store: &Store, service: &Key) -> Vec<Key> {
    let mut gateways = BTreeSet::new();
    for route in store.attached(Kind::HttpRoute, &store.routes, &Target::Service(service.clone())) {
        let (key, Some(spec)) = (&route.meta.key, route_spec(route)) else { continue };
        let mut backends = spec.rules.iter().flat_map(|rule| &rule.backend_refs);
        if backends.any(|it| *it.name == *service.name && backend(store, key, it).is_ok()) {
            let accepts = |parent: &&Reference| matches!(attach(store, key, parent, &spec.hostnames), Some(Ok(_)));
            gateways.extend(spec.parent_refs.iter().filter(accepts).map(|parent| parent_key(key, parent)));
        }
    }
    gateways.into_iter().collect()
}

/// The service and port that a backend stands for.
pub fn backend(store: &Store, route: &Key, backend: &Reference) -> Result<(Key, u16), Fault> {
    let refuse = |reason, message: String| Fault::new(reason, "spec.rules.backendRefs", message);
    if !backend.is("", "Service") {
        return Err(refuse("InvalidKind", format!("{} must be a Service", backend.name)));
    }
    if backend.namespace.as_ref().is_some_and(|namespace| **namespace != *route.namespace) {
        return Err(refuse("RefNotPermitted", format!("{} must be in the route's namespace", backend.name)));
    }
    let service = route.sibling(&backend.name);
    let port = Shape::of(store, &service)
        .and_then(|it| it.http_ports().map(|port| port.number).find(|n| Some(*n) == backend.port));
    let port = port
        .ok_or_else(|| refuse("BackendNotFound", format!("there is no MeshService {service} with that HTTP port")))?;
    Ok((service, port))
}

pub fn compile(store: &Store, key: &Key) -> Option<Gateway> {
    let ports = ports(spec(store, key)?);
    let routes = routes(store, key);
    let hosts = |port: u16| {
        let mut served: Vec<(&str, Route)> = Vec::new();
        for (key, spec, attachment) in &routes {
            let names: BTreeSet<_> =
                attachment.iter().filter(|(it, _)| it.port.short() == port).map(|(_, name)| name).collect();
            for route in spec.rules.iter().flat_map(|rule| rule_routes(store, key, rule)) {
                served.extend(names.iter().map(|name| (name.as_str(), route.clone())));
            }
        }
        // The sort is stable, so of equals the older route and the earlier rule stay ahead.
        served.sort_by_key(|(name, route)| {
            let (exact, path) = match &route.path {
                PathMatch::Exact(path) => (true, path),
                PathMatch::Prefix(path) => (false, path),
            };
            Reverse((!name.starts_with('*'), name.len(), exact, path.len()))
        });
        let host = |name: &str| {
            let routes = served.iter().filter(|(pattern, _)| covers(pattern, name)).map(|(_, route)| route.clone());
            Host { name: name.into(), routes: routes.collect() }
        };
        served.iter().map(|(name, _)| *name).chain(["*"]).collect::<BTreeSet<_>>().into_iter().map(host).collect()
    };
    let trusted_hops = trusted_hops(&store.gateways.get(key)?.meta).unwrap_or_default();
    Some(Gateway { ports: ports.into_iter().map(|port| (port, hosts(port))).collect(), trusted_hops })
}

fn rule_routes(store: &Store, route: &Key, rule: &Rule) -> Vec<Route> {
    let backends: Vec<_> = (rule.backend_refs.iter())
        .map(|it| Backend {
            target: backend(store, route, it).ok(),
            weight: it.weight.map_or(1, |weight| weight.get()),
        })
        .filter(|backend| backend.weight > 0)
        .collect();
    let replace_prefix = rule.filters.first().map(|Filter::URLRewrite { url_rewrite }| {
        let PathRewrite::ReplacePrefixMatch { replace_prefix_match } = &url_rewrite.path;
        replace_prefix_match.trimmed().to_owned()
    });
    let everything = [Match::default()];
    let matches = if rule.matches.is_empty() { &everything } else { rule.matches.as_slice() };
    let path = |Match { path }: &Match| match path.r#type {
        PathType::Exact => PathMatch::Exact(path.value.to_string()),
        PathType::PathPrefix => PathMatch::Prefix(path.value.trimmed().into()),
    };
    matches
        .iter()
        .map(|it| Route { path: path(it), replace_prefix: replace_prefix.clone(), backends: backends.clone() })
        .collect()
}

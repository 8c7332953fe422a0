//! The bundles that sidecars and gateways need in order to call one service.

mod locality;
mod route_table;

pub(super) use route_table::{retry_undelivered, to_chosen_cluster};

use std::net::SocketAddr;

use envoy_types::pb::envoy::config::listener::v3::FilterChain;

use super::dialect::Target;
use super::manager::Hop;
use super::{Bundle, Resource, cluster, endpoints, listener, names};
use crate::model::policy::{ALL_PODS, ONE_POD};
use crate::model::{Audience, Balancing, Endpoint, Key, Port, Protocol, Scope, Service};

pub fn bundles(target: Target, service: &Service) -> Vec<Bundle> {
    vec![
        routing_bundle(target, service),
        endpoints_bundle(service),
        cluster_ips_bundle(target, service),
        service_listeners_bundle(target, service),
        guarded_listeners_bundle(target, service),
    ]
}

/// The service's clusters and route tables.
fn routing_bundle(target: Target, service: &Service) -> Bundle {
    let server = &service.server;

    // While the service's identity is suspended, it is these clusters that keep callers away from
    // its pods. So the rollout of the suspension waits for them too.
    let scopes = if server.identity.is_none() {
        server.scopes()
    } else {
        service_scope(service)
    };
    let audiences = sidecars_and_gateways(service);
    let resources = routing_resources(target, service, None);
    let mut bundle = Bundle::new(routing_bundle_id(service), audiences, scopes, resources);

    for namespace in service.routes.consumers.keys() {
        let resources = routing_resources(target, service, Some(namespace));
        bundle.add_current_variant(Audience::sidecars_in(Some(namespace)), resources);
    }
    bundle
}

/// `consumer` is the callers' namespace, if that has routes of its own on the service.
fn routing_resources(target: Target, service: &Service, consumer: Option<&str>) -> Vec<Resource> {
    let server = &service.server;

    let mut resources = Vec::new();
    for port in &server.ports {
        for (subset, _) in subsets(service, port) {
            resources.push(cluster::replicas(target.dialect, service, port, subset));
        }
        // Under `bowline dev` nothing is captured, so a caller cannot address one pod.
        if !target.mesh.loopback {
            resources.push(cluster::one_pod(server, port));
        }
        if port.protocol != Protocol::Tcp {
            resources.push(route_table::outbound(
                target.dialect,
                service,
                port,
                consumer,
            ));
        }
    }
    resources
}

fn routing_bundle_id(service: &Service) -> String {
    format!("service/{}", service.server.key)
}

/// The endpoints of the service's clusters.
fn endpoints_bundle(service: &Service) -> Bundle {
    let key = &service.server.key;

    // Pods come and go all the time, and no rollout should wait for that. But the endpoints also
    // hold a canary's weight, so the rollout does wait for them while there is a canary.
    let scopes = if service.canaries.is_empty() {
        Vec::new()
    } else {
        service_scope(service)
    };
    let audiences = sidecars_and_gateways(service);
    let resources = assignments(service, <[Endpoint]>::to_vec);
    let mut bundle = Bundle::new(format!("endpoints/{key}"), audiences, scopes, resources);

    for (callers, place) in locality::caller_groups(service) {
        let nearest = |pods: &[Endpoint]| locality::choose(service.locality, &place, pods);
        bundle.add_variant(callers, assignments(service, nearest));
    }
    bundle
}

/// For each of the service's clusters, those of its endpoints that `choose` picks.
fn assignments(service: &Service, choose: impl Fn(&[Endpoint]) -> Vec<Endpoint>) -> Vec<Resource> {
    let mut resources = Vec::new();
    for port in &service.server.ports {
        for (subset, pods) in subsets(service, port) {
            let cluster = names::subset(&service.server.key, port.number, subset);
            let canary_percent = service.canaries.get(subset).copied();
            resources.push(endpoints::encode(&cluster, &choose(pods), canary_percent));
        }
    }
    resources
}

/// The listeners that take the captured connections to the service's cluster IPs.
fn cluster_ips_bundle(target: Target, service: &Service) -> Bundle {
    let key = &service.server.key;

    let mut resources = Vec::new();
    for port in &service.server.ports {
        let chains =
            if port.protocol == Protocol::Tcp && service.balancing == Balancing::ClientAddress {
                let cluster = names::subset(key, port.number, ALL_PODS);
                vec![listener::chain(listener::tcp_by_source(&cluster))]
            } else {
                filter_chains(target, key, port, Hop::Outbound)
            };
        for ip in &service.addresses {
            let address = SocketAddr::new(*ip, port.number);
            let stat_prefix = names::outbound(key, port.number);
            resources.push(listener::captured(address, stat_prefix, chains.clone()));
        }
    }

    let audiences = service.server.callers.clone();
    let scopes = service_scope(service);
    Bundle::new(format!("addresses/{key}"), audiences, scopes, resources)
}

/// The service listeners, and the clusters that lead to them.
fn service_listeners_bundle(target: Target, service: &Service) -> Bundle {
    let key = &service.server.key;

    let mut resources = Vec::new();
    for port in &service.server.ports {
        let name = names::service_listener(key, port.number);
        let chains = filter_chains(target, key, port, Hop::ServiceListener);
        resources.push(cluster::to_internal_listener(&name));
        resources.push(listener::internal(name, chains));
    }

    // Proxies need these listeners only if another service falls back to this one, if a route on a
    // Service leads here, or for the HTTP proxy of `bowline dev`.
    let audiences = if service.stands_in {
        sidecars_and_gateways(service)
    } else if service.is_backend || target.mesh.loopback {
        service.server.callers.clone()
    } else {
        Vec::new()
    };
    let scopes = service_scope(service);
    Bundle::new(format!("doors/{key}"), audiences, scopes, resources)
}

/// The guarded listeners, their route tables, and the clusters that lead to them.
fn guarded_listeners_bundle(target: Target, service: &Service) -> Bundle {
    let key = &service.server.key;
    // The guards hold data from Secrets, so this bundle must not go to any sidecar.
    let audiences = gateways(service);

    let mut resources = Vec::new();
    for port in &service.server.ports {
        if port.protocol == Protocol::Tcp || audiences.is_empty() {
            continue;
        }
        let name = names::guarded_listener(key, port.number);
        let hop = Hop::GuardedListener {
            may_transcode: port.protocol == Protocol::Http2,
        };
        let chains = listener::http_chains(target, &name, hop);

        resources.push(cluster::to_internal_listener(&name));
        resources.push(route_table::guarded(target.dialect, service, port));
        resources.push(listener::internal(name, chains));
    }

    let scopes = service_scope(service);
    Bundle::new(format!("gates/{key}"), audiences, scopes, resources)
        .with_clusters_in(routing_bundle_id(service))
}

/// The filter chains that take calls to one port of a service.
pub fn filter_chains(target: Target, service: &Key, port: &Port, hop: Hop) -> Vec<FilterChain> {
    if port.protocol != Protocol::Tcp {
        let table = names::outbound(service, port.number);
        return listener::http_chains(target, &table, hop);
    }

    let subset = if hop == Hop::OnePod {
        ONE_POD
    } else {
        ALL_PODS
    };
    let cluster = names::subset(service, port.number, subset);
    vec![listener::chain(listener::tcp(&cluster))]
}

/// The name and the pods of each subset that the service has on one port.
fn subsets<'a>(
    service: &'a Service,
    port: &Port,
) -> impl Iterator<Item = (&'a str, &'a [Endpoint])> {
    service
        .endpoints
        .iter()
        .filter(|(subset, _)| subset.port == port.number)
        .map(|(subset, pods)| (subset.name.as_str(), pods.as_slice()))
}

/// The gateways that call the service.
fn gateways(service: &Service) -> Vec<Audience> {
    service
        .all_gateways()
        .cloned()
        .map(Audience::Gateway)
        .collect()
}

/// Every proxy that may call the service.
fn sidecars_and_gateways(service: &Service) -> Vec<Audience> {
    let mut audiences = service.server.callers.clone();
    audiences.extend(gateways(service));
    audiences
}

fn service_scope(service: &Service) -> Vec<Scope> {
    vec![Scope::Service(service.server.key.clone())]
}

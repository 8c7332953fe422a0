//! A gateway's route tables. They lead to each service's door, behind which the gateway is a caller like any sidecar.

use bowline_filter::reply::Reason;
use envoy_types::pb::envoy::config::route::v3::route_action::ClusterSpecifier;
use envoy_types::pb::envoy::config::route::v3::route_match::PathSpecifier;
use envoy_types::pb::envoy::config::route::v3::weighted_cluster::ClusterWeight;
use envoy_types::pb::envoy::config::route::v3::{self as envoy, RouteAction, RouteConfiguration, WeightedCluster};

use super::proto::{core, number};
use super::{Bundle, Stage, names, route};
use crate::model::policy::Policy;
use crate::model::{Audience, Backend, Gateway, Host, Key, PathMatch, Route, Scope};

const NO_BACKEND: &str = "The route has no valid backend. The status of its HTTPRoute says why.";

pub fn bundles(key: &Key, gateway: &Gateway) -> Vec<Bundle> {
    let tables = gateway.ports.iter().map(|(port, hosts)| {
        let table = RouteConfiguration {
            virtual_hosts: hosts.iter().map(host).collect(),
            ignore_port_in_host_matching: true,
            request_headers_to_add: vec![forwarded_for()],
            ..route::table(
                &names::gateway(key, *port),
                &Policy::Edge { trusted_hops: gateway.trusted_hops },
                Vec::new(),
            )
        };
        route::encode(Stage::Entry, &table)
    });
    let (audience, scope) = (Audience::Gateway(key.clone()), Scope::Gateway(key.clone()));
    vec![Bundle::new(format!("gateway/{key}"), vec![audience], vec![scope], tables.collect())]
}

fn forwarded_for() -> core::HeaderValueOption {
    let (key, value) = ("x-forwarded-for".into(), "%DOWNSTREAM_DIRECT_REMOTE_ADDRESS_WITHOUT_PORT%".into());
    core::HeaderValueOption {
        header: Some(core::HeaderValue { key, value, ..Default::default() }),
        ..Default::default()
    }
}

fn host(host: &Host) -> envoy::VirtualHost {
    let not_found =
        route::refuse(route::any_path(), 404, Reason::NoRoute, "No route of this gateway matches the request.");
    route::host(vec![host.name.clone()], host.routes.iter().flat_map(routes).chain([not_found]).collect())
}

/// A prefix takes two routes, the path itself and what is below it, so that rewriting needs no regular expression.
fn routes(route: &Route) -> Vec<envoy::Route> {
    let replacement = route.replace_prefix.as_deref();
    let itself = replacement.map(|prefix| if prefix.is_empty() { "/" } else { prefix }.to_owned());
    let below = replacement.map(|prefix| format!("{prefix}/"));
    let paths = match &route.path {
        PathMatch::Exact(path) => vec![(PathSpecifier::Path(path.clone()), None)],
        PathMatch::Prefix(prefix) if prefix.is_empty() => vec![(PathSpecifier::Prefix("/".into()), below)],
        PathMatch::Prefix(prefix) => {
            vec![(PathSpecifier::Path(prefix.clone()), itself), (PathSpecifier::Prefix(format!("{prefix}/")), below)]
        }
    };
    let encode = |(path, rewrite): (PathSpecifier, Option<String>)| {
        if route.backends.is_empty() {
            return route::refuse(route::matching(path), 500, Reason::NoEndpoints, NO_BACKEND);
        }
        let clusters = WeightedCluster { clusters: route.backends.iter().map(share).collect(), ..Default::default() };
        let action = route::action(ClusterSpecifier::WeightedClusters(clusters));
        route::forward(route::matching(path), RouteAction { prefix_rewrite: rewrite.unwrap_or_default(), ..action })
    };
    paths.into_iter().map(encode).collect()
}

fn share(backend: &Backend) -> ClusterWeight {
    let weight = number(backend.weight);
    match &backend.target {
        Some((service, port)) => ClusterWeight { name: names::door(service, *port), weight, ..Default::default() },
        None => {
            let typed_per_filter_config = route::refusal(500, Reason::NoEndpoints, NO_BACKEND);
            ClusterWeight { name: "invalid".into(), weight, typed_per_filter_config, ..Default::default() }
        }
    }
}

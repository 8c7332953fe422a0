//! The route table with which a sidecar or a gateway calls one port of a service.
//!
//! The native filter chooses a request's cluster, and names it in a header. The routes match on
//! that header, to give each version its own timeout and retries.

use std::collections::BTreeMap;
use std::time::Duration;

use bowline_filter::{CLIENT_IP_HEADER, CLUSTER_HEADER, REAL_GRPC_CODE_HEADER, UNDELIVERED_HEADER};
use envoy_types::pb::envoy::config::route::v3::retry_policy::RetryBackOff;
use envoy_types::pb::envoy::config::route::v3::route_action::{
    ClusterSpecifier, HashPolicy, hash_policy,
};
use envoy_types::pb::envoy::config::route::v3::{
    HeaderMatcher, RetryPolicy, Route, RouteAction, RouteConfiguration, RouteMatch,
};
use envoy_types::pb::envoy::r#type::matcher::v3::{RegexMatcher, string_matcher::MatchPattern};

use crate::model::policy::{Fallback, Gate, Outbound, Policy, Protection};
use crate::model::{Balancing, Port, Protocol, Resilience, Retry, Service};
use crate::translate::envoy::proto::{FOREVER, duration, number};
use crate::translate::envoy::route::{self, NEVER_SENT, text_header};
use crate::translate::envoy::{
    Dialect, Resource, Stage, ejection, grpc_json, names, service_routes, single_pass,
};

/// The table that sidecars and service listeners use.
pub fn outbound(
    dialect: Dialect,
    service: &Service,
    port: &Port,
    consumer: Option<&str>,
) -> Resource {
    let key = &service.server.key;
    let name = names::outbound(key, port.number);
    let mut policy = outbound_policy(service, port);

    // The native filter of the first release cannot follow routes on a Service.
    if dialect == Dialect::Current
        && let Some(routes) = service.routes.of(consumer, port.number)
    {
        policy.has_routes = true;
        let mut table = table(dialect, &name, service, port, policy);
        service_routes::add_to(&mut table, key, port.number, routes);
        return route::encode(Stage::Entry, &table);
    }
    route::encode(
        Stage::Service,
        &table(dialect, &name, service, port, policy),
    )
}

/// The table of a guarded listener. It adds the service's guards and gRPC-JSON to [`outbound`].
pub fn guarded(dialect: Dialect, service: &Service, port: &Port) -> Resource {
    let name = names::guarded_listener(&service.server.key, port.number);
    let gate = Gate {
        single_pass: single_pass::router_headers(service, port),
        ..service.gate.clone()
    };
    let policy = Outbound {
        gate: Some(gate),
        ..outbound_policy(service, port)
    };

    let mut table = table(dialect, &name, service, port, policy);
    if port.protocol == Protocol::Http2
        && let Some(descriptors) = &service.descriptors
    {
        for host in &mut table.virtual_hosts {
            grpc_json::enable(host, descriptors);
        }
    }
    route::encode(Stage::Service, &table)
}

fn table(
    dialect: Dialect,
    name: &str,
    service: &Service,
    port: &Port,
    policy: Outbound,
) -> RouteConfiguration {
    let policy = dialect.adapt(Policy::Outbound(Box::new(policy)));

    let mut table = route::table(name, &policy, all_routes(service, port));
    table.request_headers_to_remove = vec![CLUSTER_HEADER.into()];
    if port.protocol == Protocol::Http2 {
        ejection::restore_grpc_code(&mut table);
    }
    table
}

fn outbound_policy(service: &Service, port: &Port) -> Outbound {
    let mut version_protection = BTreeMap::new();
    for (version, resilience) in &service.version_resilience {
        version_protection.insert(version.clone(), protection(resilience, port));
    }

    let key = &service.server.key;
    Outbound {
        service: key.to_string(),
        cluster_prefix: names::outbound(key, port.number),
        versioning: service.versioning.clone(),
        protection: protection(&service.resilience, port),
        version_protection,
        gate: None,
        has_routes: false,
    }
}

/// Completes a CircuitPolicy's settings with the fallback service, which depends on the port.
fn protection(resilience: &Resilience, port: &Port) -> Protection {
    let mut protection = resilience.protection.clone();
    if let Some(cluster) = fallback_cluster(resilience, port) {
        protection.fallback = Some(Fallback::Service(cluster));
    }
    protection
}

/// The cluster that leads to the service listener of the fallback service, if there is one.
fn fallback_cluster(resilience: &Resilience, port: &Port) -> Option<String> {
    let fallback = resilience.stand_in.as_ref()?;
    let fallback_port = fallback.port_for(port)?.number;
    Some(names::service_listener(&fallback.service, fallback_port))
}

/// Envoy takes the first route that matches, so the routes for any cluster come last.
fn all_routes(service: &Service, port: &Port) -> Vec<Route> {
    let mut routes = Vec::new();

    for resilience in service.version_resilience.values() {
        routes.extend(fallback_route(resilience, port));
    }
    routes.extend(fallback_route(&service.resilience, port));

    for (version, resilience) in &service.version_resilience {
        let cluster = names::subset(&service.server.key, port.number, version);
        let conditions = chosen_cluster_is(cluster);
        routes.extend(replica_routes(service, port, resilience, conditions));
    }

    let resilience = &service.resilience;
    routes.extend(replica_routes(service, port, resilience, route::any_path()));
    routes
}

/// This route has no timeout or retries, because the fallback service's own listener has them.
fn fallback_route(resilience: &Resilience, port: &Port) -> Option<Route> {
    let cluster = fallback_cluster(resilience, port)?;
    let conditions = chosen_cluster_is(cluster);
    Some(route::forward(conditions, to_chosen_cluster()))
}

/// The routes to the service's own replicas. The first is for the methods that may be repeated
/// after an application has seen them, if there are any. The second is for all other methods.
fn replica_routes(
    service: &Service,
    port: &Port,
    resilience: &Resilience,
    conditions: RouteMatch,
) -> Vec<Route> {
    let retry = &resilience.retry;
    let timeout = match resilience.protection.timeout_ns {
        Some(nanoseconds) => Duration::from_nanos(nanoseconds),
        None => FOREVER,
    };
    let action = RouteAction {
        timeout: duration(timeout),
        retry_policy: Some(retry_undelivered(retry)),
        hash_policy: hash_policies(&service.balancing),
        ..to_chosen_cluster()
    };

    let mut routes = Vec::new();
    if !retry.methods.is_empty() {
        let mut is_repeatable = conditions.clone();
        is_repeatable.headers.push(method_is_one_of(&retry.methods));
        let repeating_action = RouteAction {
            retry_policy: Some(retry_failures(retry, grpc_code_header(resilience, port))),
            ..action.clone()
        };
        routes.push(route::forward(is_repeatable, repeating_action));
    }
    routes.push(route::forward(conditions, action));
    routes
}

/// Forwards a request to the cluster that the native filter has chosen.
pub fn to_chosen_cluster() -> RouteAction {
    route::action(ClusterSpecifier::ClusterHeader(CLUSTER_HEADER.into()))
}

/// Matches a request for which the native filter has chosen this cluster.
fn chosen_cluster_is(cluster: String) -> RouteMatch {
    RouteMatch {
        headers: vec![text_header(CLUSTER_HEADER, MatchPattern::Exact(cluster))],
        ..route::any_path()
    }
}

fn method_is_one_of(methods: &[String]) -> HeaderMatcher {
    let escaped: Vec<_> = methods.iter().map(|method| regex::escape(method)).collect();
    let regex = RegexMatcher {
        regex: escaped.join("|"),
        ..Default::default()
    };
    text_header(":method", MatchPattern::SafeRegex(regex))
}

/// Says what consistent hashing uses. Other kinds of balancing need no hash.
fn hash_policies(balancing: &Balancing) -> Vec<HashPolicy> {
    let policy = |specifier, terminal| HashPolicy {
        policy_specifier: Some(specifier),
        terminal,
    };
    let by_header = |name: &str| {
        hash_policy::PolicySpecifier::Header(hash_policy::Header {
            header_name: name.into(),
            ..Default::default()
        })
    };
    let by_source =
        hash_policy::PolicySpecifier::ConnectionProperties(hash_policy::ConnectionProperties {
            source_ip: true,
        });

    match balancing {
        Balancing::ConsistentHash { header } => vec![policy(by_header(header), false)],
        // A gateway has its client's address in a header. A sidecar's client is its own pod.
        Balancing::ClientAddress => vec![
            policy(by_header(CLIENT_IP_HEADER), true),
            policy(by_source, false),
        ],
        Balancing::LeastRequest | Balancing::RoundRobin | Balancing::Random => Vec::new(),
    }
}

/// The header that holds the application's gRPC code when Envoy decides on a retry. A cluster that
/// ejects replicas has moved the code by then: see [`ejection::replace_grpc_code`].
fn grpc_code_header(resilience: &Resilience, port: &Port) -> &'static str {
    if resilience.ejection.is_some() && port.protocol == Protocol::Http2 {
        REAL_GRPC_CODE_HEADER
    } else {
        ejection::GRPC_CODE_HEADER
    }
}

/// Retries only a request that no application has seen, which is safe for any method.
pub fn retry_undelivered(retry: &Retry) -> RetryPolicy {
    RetryPolicy {
        retry_on: format!("{NEVER_SENT},retriable-headers"),
        retriable_headers: vec![route::has_header(UNDELIVERED_HEADER)],
        // The first attempt is not a retry.
        num_retries: number(retry.attempts.saturating_sub(1)),
        per_try_timeout: retry.per_try_timeout.and_then(duration),
        retry_back_off: Some(RetryBackOff {
            base_interval: duration(retry.backoff_base),
            max_interval: duration(retry.backoff_max),
        }),
        ..route::retry_on_another_replica()
    }
}

/// Like [`retry_undelivered`], but also retries a request that an application may have seen: after
/// a reset, or after one of the statuses and gRPC codes that `retry` lists.
fn retry_failures(retry: &Retry, grpc_code_header: &str) -> RetryPolicy {
    let mut policy = retry_undelivered(retry);
    policy.retry_on.push_str(",reset,retriable-status-codes");
    policy.retriable_status_codes = retry.statuses.clone();

    // Envoy's own retry conditions for gRPC cover only five codes, so the header is matched.
    for code in &retry.grpc_codes {
        let has_code = text_header(grpc_code_header, MatchPattern::Exact(code.to_string()));
        policy.retriable_headers.push(has_code);
    }
    policy
}

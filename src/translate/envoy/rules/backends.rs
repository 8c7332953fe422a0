//! Where a route sends requests: its weighted backends, its retries and its mirrors.

use std::collections::HashMap;
use std::time::Duration;

use bowline_filter::reply::Reason;
use bowline_filter::{EDGE_PATH_HEADER, EDGE_RULE_HEADER, REASON_HEADER, UNDELIVERED_HEADER};
use envoy_types::pb::envoy::config::common::mutation_rules::v3::{HeaderMutation, header_mutation};
use envoy_types::pb::envoy::config::route::v3::retry_policy::RetryBackOff;
use envoy_types::pb::envoy::config::route::v3::route_action::{
    ClusterSpecifier, RequestMirrorPolicy,
};
use envoy_types::pb::envoy::config::route::v3::weighted_cluster::ClusterWeight;
use envoy_types::pb::envoy::config::route::v3::{
    HeaderMatcher, RetryPolicy, RouteAction, WeightedCluster,
};
use envoy_types::pb::envoy::r#type::matcher::v3::string_matcher::MatchPattern;
use envoy_types::pb::envoy::r#type::v3::{FractionalPercent, fractional_percent::DenominatorType};
use envoy_types::pb::google::protobuf::Any;

use super::header_edits::headers_to_add;
use super::{Matched, Router};
use crate::model::policy::SinglePass;
use crate::model::{Backend, Destination, RouteRetry};
use crate::translate::envoy::proto::{core, duration, number};
use crate::translate::envoy::route::{self, Refusal};
use crate::translate::envoy::{Dialect, names, single_pass};

pub const NO_BACKEND: Refusal = Refusal {
    status: 500,
    reason: Reason::NoEndpoints,
    detail: "The route has no valid backend. Its status says why.",
};

/// An action that splits requests among `backends` by their weights.
pub(super) fn action(matched: &Matched, backends: &[Backend], router: Router) -> RouteAction {
    let mut weighted = WeightedCluster::default();
    for backend in backends {
        weighted
            .clusters
            .push(cluster_weight(matched, backend, router));
    }

    let mut retry_policy = match router {
        Router::Gateway(_) if backends.iter().any(is_in_mesh) => retry_until_admitted(),
        Router::Gateway(_) => retry_until_sent(),
        Router::Sidecar(_) => retry_until_delivered(),
    };
    if let Some(retry) = &matched.route.retry {
        retry_policy = retry_as_asked(retry, retry_policy.retriable_headers);
    }
    RouteAction {
        retry_policy: Some(retry_policy),
        ..route::action(ClusterSpecifier::WeightedClusters(weighted))
    }
}

fn is_in_mesh(backend: &Backend) -> bool {
    match &backend.destination {
        Some(destination) => destination.plain.is_none(),
        None => false,
    }
}

/// Retries a request that a service's sidecar has refused because it does not allow the gateway.
///
/// The sidecars may learn of a new route a moment after the gateway does. No application has seen
/// a request that they refuse, so it is safe to repeat.
fn retry_until_admitted() -> RetryPolicy {
    let not_allowed = MatchPattern::Exact(Reason::CallerNotAllowed.as_str().into());
    RetryPolicy {
        retry_on: "retriable-headers".into(),
        retriable_headers: vec![route::text_header(REASON_HEADER, not_allowed)],
        num_retries: number(16u32),
        retry_back_off: Some(RetryBackOff {
            base_interval: duration(Duration::from_millis(20)),
            max_interval: duration(Duration::from_millis(500)),
        }),
        ..Default::default()
    }
}

/// Retries a request that never reached a pod. A Service outside the mesh has no guarded listener
/// that would do so.
fn retry_until_sent() -> RetryPolicy {
    RetryPolicy {
        retry_on: route::NEVER_SENT.into(),
        num_retries: number(2u32),
        ..route::retry_on_another_replica()
    }
}

/// Like [`retry_until_sent`], for pods whose sidecars may say that the application never got it.
fn retry_until_delivered() -> RetryPolicy {
    RetryPolicy {
        retry_on: format!("{},retriable-headers", route::NEVER_SENT),
        retriable_headers: vec![route::has_header(UNDELIVERED_HEADER)],
        ..retry_until_sent()
    }
}

/// A rule's own `retry`. `headers` mark the responses that are retried without one too.
fn retry_as_asked(retry: &RouteRetry, mut headers: Vec<HeaderMatcher>) -> RetryPolicy {
    // A MeshService's listener reports a failed connection as a response.
    let failed = MatchPattern::Exact(Reason::UpstreamFailed.as_str().into());
    headers.push(route::text_header(REASON_HEADER, failed));

    let backoff = retry.backoff.map(|base| RetryBackOff {
        base_interval: duration(base),
        max_interval: None,
    });
    RetryPolicy {
        retry_on: format!(
            "{},reset,retriable-status-codes,retriable-headers",
            route::NEVER_SENT
        ),
        retriable_headers: headers,
        retriable_status_codes: retry.statuses.clone(),
        num_retries: number(retry.retries),
        per_try_timeout: retry.per_try_timeout.and_then(duration),
        retry_back_off: backoff,
        ..route::retry_on_another_replica()
    }
}

fn cluster_weight(matched: &Matched, backend: &Backend, router: Router) -> ClusterWeight {
    let name = match &backend.destination {
        Some(destination) => router.cluster(destination),
        // The native filter refuses this share of the requests.
        None => names::NO_CLUSTER.into(),
    };

    let edits = &backend.headers;
    ClusterWeight {
        name,
        weight: number(backend.weight),
        typed_per_filter_config: backend_filter_config(matched, backend, router),
        request_headers_to_add: headers_to_add(&edits.request),
        request_headers_to_remove: edits.request.remove.clone(),
        response_headers_to_add: headers_to_add(&edits.response),
        response_headers_to_remove: edits.response.remove.clone(),
        ..Default::default()
    }
}

/// The policy that replaces the route's for one backend.
fn backend_filter_config(
    matched: &Matched,
    backend: &Backend,
    router: Router,
) -> HashMap<String, Any> {
    let Matched {
        route, rule, site, ..
    } = *matched;
    let Some(destination) = &backend.destination else {
        return NO_BACKEND.filter_config(router.trusted_hops());
    };

    if let Router::Gateway(edge) = router
        && destination.plain.is_none()
    {
        if edge.dialect == Dialect::First || !single_pass::suits_route(route, backend, site) {
            // The route's own policy applies.
            return HashMap::new();
        }
        let single_pass = SinglePass {
            port: names::outbound(&destination.service, destination.port),
            new_prefix: matched.new_prefix.clone(),
        };
        return route::filter_config(&edge.policy(Some((route, rule)), None, Some(single_pass)));
    }
    route::filter_config(&router.policy(route, rule, Some(destination)))
}

/// Sends a copy of some requests to `destination`. Their share is given in millionths.
pub fn mirror(destination: &Destination, millionths: u32, router: Router) -> RequestMirrorPolicy {
    let fraction = FractionalPercent {
        numerator: millionths,
        denominator: DenominatorType::Million.into(),
    };
    let mut policy = RequestMirrorPolicy {
        cluster: router.cluster(destination),
        runtime_fraction: Some(core::RuntimeFractionalPercent {
            default_value: Some(fraction),
            ..Default::default()
        }),
        // By default Envoy appends `-shadow` to the host name of the copy.
        disable_shadow_host_suffix_append: true,
        ..Default::default()
    };

    // These headers are meant for a guarded listener, and must not leave the mesh.
    if destination.plain.is_some() {
        policy.request_headers_mutations = vec![
            remove_header(EDGE_PATH_HEADER),
            remove_header(EDGE_RULE_HEADER),
        ];
    }
    policy
}

fn remove_header(name: &str) -> HeaderMutation {
    HeaderMutation {
        action: Some(header_mutation::Action::Remove(name.into())),
    }
}

//! Lets a request go from a gateway's route to a service's pods in one pass through Envoy's HTTP
//! stack, where that changes nothing for it.
//!
//! The native filter applies the service's guards, chooses the cluster, and sends the request out
//! by one route that all services share. A request whose route or service needs more than that
//! route offers takes a second pass, through the service's guarded listener.

use std::collections::BTreeMap;
use std::time::Duration;

use bowline_filter::CLUSTER_HEADER;
use envoy_types::pb::envoy::config::route::v3::{self as envoy, RouteAction, RouteMatch};
use envoy_types::pb::google::protobuf::UInt64Value;

use super::codec::STREAM_WINDOW;
use super::route;
use super::service::{retry_undelivered, to_chosen_cluster};
use crate::model::policy::{ALL_PODS, Policy, RouterHeaders};
use crate::model::{
    Action, Backend, Balancing, ClientCertificate, HeaderEdits, NewPath, Port, Protocol,
    Resilience, Retry, Route, Service, Site,
};

/// The retries of the shared route, which are those of a service with no CircuitPolicy.
const SHARED_RETRY: Retry = Retry {
    attempts: 3,
    per_try_timeout: None,
    backoff_base: Duration::from_millis(25),
    backoff_max: Duration::from_millis(250),
    statuses: Vec::new(),
    grpc_codes: Vec::new(),
    methods: Vec::new(),
    budget_percent: None,
};

/// The route that all single passes leave by. It must come first in its virtual host.
pub fn exit_route() -> envoy::Route {
    let is_cluster_chosen = RouteMatch {
        headers: vec![route::has_header(CLUSTER_HEADER)],
        ..route::any_path()
    };
    let action = RouteAction {
        retry_policy: Some(retry_undelivered(&SHARED_RETRY)),
        ..to_chosen_cluster()
    };

    envoy::Route {
        typed_per_filter_config: route::filter_config(&Policy::Exit),
        request_headers_to_remove: vec![CLUSTER_HEADER.into()],
        // A body can be sent again only if it fits here. A guarded listener keeps as much.
        request_body_buffer_limit: Some(UInt64Value {
            value: STREAM_WINDOW.into(),
        }),
        ..route::forward(is_cluster_chosen, action)
    }
}

/// Whether the route does nothing to a request for this backend, except to replace a prefix.
pub fn suits_route(route: &Route, backend: &Backend, site: &Site) -> bool {
    let Action::Forward {
        mirrors, timeout, ..
    } = &route.action
    else {
        return false;
    };

    let edits_nothing = route.headers == HeaderEdits::default()
        && backend.headers == HeaderEdits::default()
        && route.cors.is_none()
        && route.new_host.is_none()
        && !matches!(route.new_path, Some(NewPath::Full(_)));
    let only_forwards = mirrors.is_empty()
        && timeout.is_none()
        && route.idle_timeout.is_none()
        && route.retry.is_none();

    // Envoy's router adds the headers about a certificate, and the guards need them.
    let asks_for_certificate = site
        .tls
        .as_ref()
        .is_some_and(|tls| tls.client_certificate != ClientCertificate::NotAsked);
    edits_nothing && only_forwards && !asks_for_certificate
}

/// What the router must be told for each subset of the port. Returns `None` if the service needs
/// the guarded listener's own routes or filters.
pub fn router_headers(service: &Service, port: &Port) -> Option<BTreeMap<String, RouterHeaders>> {
    let transcodes = port.protocol == Protocol::Http2 && service.descriptors.is_some();
    let hashes = matches!(
        service.balancing,
        Balancing::ConsistentHash { .. } | Balancing::ClientAddress
    );
    if transcodes || hashes {
        return None;
    }

    let subsets = match &service.versioning {
        Some(versioning) => {
            Vec::from_iter(versioning.versions.iter().map(|version| &*version.name))
        }
        None => vec![ALL_PODS],
    };
    let mut by_subset = BTreeMap::new();
    for subset in subsets {
        by_subset.insert(subset.into(), headers_for(service.resilience_of(subset))?);
    }
    Some(by_subset)
}

fn headers_for(resilience: &Resilience) -> Option<RouterHeaders> {
    // Envoy has no header for a backoff or for most gRPC codes.
    let retry = &resilience.retry;
    let has_own_backoff = retry.backoff_base != SHARED_RETRY.backoff_base
        || retry.backoff_max != SHARED_RETRY.backoff_max;
    let retries_grpc =
        !retry.grpc_codes.is_empty() && retry.methods.iter().any(|method| method == "POST");
    if has_own_backoff || retries_grpc || resilience.stand_in.is_some() {
        return None;
    }

    let header = |name: &str, value: String| (format!("x-envoy-{name}"), value);
    let milliseconds = |time: Duration| time.as_millis().to_string();

    let mut headers = RouterHeaders::default();
    if let Some(nanoseconds) = resilience.protection.timeout_ns {
        let timeout = milliseconds(Duration::from_nanos(nanoseconds));
        let name = "upstream-rq-timeout-ms";
        headers.always.push(header(name, timeout));
    }
    if let Some(timeout) = retry.per_try_timeout {
        let name = "upstream-rq-per-try-timeout-ms";
        headers.always.push(header(name, milliseconds(timeout)));
    }
    if retry.attempts != SHARED_RETRY.attempts {
        let retries = retry.attempts.saturating_sub(1).to_string();
        headers.always.push(header("max-retries", retries));
    }

    if !retry.methods.is_empty() {
        let statuses: Vec<_> = retry.statuses.iter().map(u32::to_string).collect();
        headers.repeatable_methods = retry.methods.clone();
        headers.if_repeatable = vec![
            header("retry-on", "reset,retriable-status-codes".into()),
            header("retriable-status-codes", statuses.join(",")),
        ];
    }
    Some(headers)
}

//! Turns the rules of HTTPRoutes and GRPCRoutes into Envoy's routes, for gateways and sidecars.

mod backends;
mod header_edits;
mod redirect;
mod router;

use std::collections::BTreeMap;

use envoy_types::pb::envoy::config::route::v3::query_parameter_matcher::QueryParameterMatchSpecifier;
use envoy_types::pb::envoy::config::route::v3::route_action::HostRewriteSpecifier;
use envoy_types::pb::envoy::config::route::v3::route_match::PathSpecifier;
use envoy_types::pb::envoy::config::route::v3::{
    self as envoy, QueryParameterMatcher, RouteAction, RouteMatch,
};
use envoy_types::pb::envoy::r#type::matcher::v3::{RegexMatcher, string_matcher::MatchPattern};

use self::backends::NO_BACKEND;
use self::header_edits::headers_to_add;
use self::redirect::Redirect;
pub use self::router::{EdgeSettings, Router};
use crate::model::policy::EdgeRule;
use crate::model::{Action, Conditions, NewPath, PathMatch, Route, Site};
use crate::translate::envoy::proto::{self, FOREVER, duration, escape_commands};
use crate::translate::envoy::route;
use crate::util::digest;

/// The paths that one of Envoy's routes matches.
struct MatchedPath {
    specifier: PathSpecifier,
    /// The text that replaces the matched part of the path, if the route replaces a prefix.
    new_prefix: Option<String>,
}

impl MatchedPath {
    /// The text that the route matches, and what replaces it.
    fn replacement(&self) -> Option<(String, String)> {
        let (PathSpecifier::Path(matched) | PathSpecifier::Prefix(matched)) = &self.specifier
        else {
            return None;
        };
        Some((matched.clone(), self.new_prefix.clone()?))
    }
}

/// One of Envoy's routes, as far as its backends depend on it.
struct Matched<'a> {
    route: &'a Route,
    rule: EdgeRule,
    site: &'a Site,
    new_prefix: Option<(String, String)>,
}

pub fn envoy_routes(route: &Route, site: &Site, router: Router) -> Vec<envoy::Route> {
    let rule = edge_rule(route);
    matched_paths(route)
        .into_iter()
        .map(|path| envoy_route(route, path, site, router, rule))
        .collect()
}

fn matched_paths(route: &Route) -> Vec<MatchedPath> {
    let specifier = match &route.conditions.path {
        PathMatch::Prefix(prefix) => return prefix_paths(route, prefix),
        PathMatch::Exact(path) => PathSpecifier::Path(path.clone()),
        // A gRPC path is `/<service>/<method>`, and this matches the method of any service.
        PathMatch::GrpcMethod(method) => {
            PathSpecifier::SafeRegex(pattern(&format!("/[^/]+/{}", regex::escape(method))))
        }
        PathMatch::Pattern(expression) => PathSpecifier::SafeRegex(pattern(expression)),
    };
    vec![MatchedPath {
        specifier,
        new_prefix: None,
    }]
}

/// A prefix such as `/api` takes two routes: one for `/api` itself, and one for everything below
/// `/api/`. That way, replacing the prefix needs no regular expression.
fn prefix_paths(route: &Route, prefix: &str) -> Vec<MatchedPath> {
    let mut exact = MatchedPath {
        specifier: PathSpecifier::Path(prefix.into()),
        new_prefix: None,
    };
    let mut below = MatchedPath {
        specifier: PathSpecifier::Prefix(format!("{prefix}/")),
        new_prefix: None,
    };

    if let Some(NewPath::Prefix(replacement)) = &route.new_path {
        // A path must not become empty.
        let whole_path = if replacement.is_empty() {
            "/"
        } else {
            replacement
        };
        exact.new_prefix = Some(whole_path.into());
        below.new_prefix = Some(format!("{replacement}/"));
    }

    // The empty prefix matches all paths, and they are all below `/`.
    if prefix.is_empty() {
        vec![below]
    } else {
        vec![exact, below]
    }
}

fn envoy_route(
    route: &Route,
    path: MatchedPath,
    site: &Site,
    router: Router,
    rule: EdgeRule,
) -> envoy::Route {
    let matched = Matched {
        route,
        rule,
        site,
        new_prefix: path.replacement(),
    };
    let conditions = route_match(path.specifier, &route.conditions);

    let action = match &route.action {
        Action::Redirect {
            status,
            secure,
            port,
        } => {
            let redirect = Redirect {
                status: *status,
                secure: *secure,
                port: *port,
            };
            envoy::route::Action::Redirect(redirect.action(route, site, path.new_prefix))
        }
        Action::Forward {
            backends,
            mirrors,
            timeout,
        } => {
            if backends.is_empty() {
                return route::refuse_at_gateway(conditions, NO_BACKEND, router.trusted_hops());
            }

            let mut action = backends::action(&matched, backends, router);
            action.timeout = duration(timeout.unwrap_or(FOREVER));
            action.idle_timeout = route.idle_timeout.and_then(duration);
            for (destination, millionths) in mirrors {
                let mirror = backends::mirror(destination, *millionths, router);
                action.request_mirror_policies.push(mirror);
            }
            rewrite_url(&mut action, route, path.new_prefix);
            envoy::route::Action::Route(action)
        }
    };

    envoy::Route {
        r#match: Some(conditions),
        action: Some(action),
        typed_per_filter_config: route::filter_config(&router.policy(route, rule, None)),
        request_headers_to_add: headers_to_add(&route.headers.request),
        request_headers_to_remove: route.headers.request.remove.clone(),
        response_headers_to_add: headers_to_add(&route.headers.response),
        response_headers_to_remove: route.headers.response.remove.clone(),
        ..Default::default()
    }
}

/// Makes `action` change the host and the path of a request, where the route asks for that.
fn rewrite_url(action: &mut RouteAction, route: &Route, new_prefix: Option<String>) {
    if let Some(host) = &route.new_host {
        let rewrite = HostRewriteSpecifier::HostRewriteLiteral(host.clone());
        action.host_rewrite_specifier = Some(rewrite);
    }
    if let Some(NewPath::Full(path)) = &route.new_path {
        action.path_rewrite = escape_commands(path);
    }
    if let Some(prefix) = new_prefix {
        action.prefix_rewrite = prefix;
    }
}

/// What the native filter needs to know about a route.
fn edge_rule(route: &Route) -> EdgeRule {
    let mut backend_edits = Vec::new();
    let mut timeout_ns = None;
    if let Action::Forward {
        backends, timeout, ..
    } = &route.action
    {
        for backend in backends {
            backend_edits.push(&backend.headers.request);
        }
        timeout_ns = timeout.and_then(|timeout| u64::try_from(timeout.as_nanos()).ok());
    }

    // The ID covers which requests the route matches and how it changes them. It is a digest of
    // `Debug` output, so renaming a field of these types changes every route table of a gateway.
    let request_changes = (
        &route.headers.request,
        backend_edits,
        &route.new_host,
        &route.new_path,
    );
    let description = format!("{:?} {request_changes:?}", route.conditions);

    EdgeRule {
        id: digest(description.as_bytes()),
        replaces_prefix: matches!(route.new_path, Some(NewPath::Prefix(_))),
        timeout_ns,
    }
}

fn route_match(path: PathSpecifier, conditions: &Conditions) -> RouteMatch {
    let mut matcher = route::matching(path);

    for (name, value) in values(&conditions.headers, &conditions.header_patterns) {
        // Envoy keeps the `Host` header under its HTTP/2 name.
        let envoy_name = if name == "host" { ":authority" } else { name };
        matcher.headers.push(route::text_header(envoy_name, value));
    }
    if let Some(method) = &conditions.method {
        let is_method = MatchPattern::Exact(method.clone());
        matcher
            .headers
            .push(route::text_header(":method", is_method));
    }
    for (name, value) in values(&conditions.query, &conditions.query_patterns) {
        let specifier = QueryParameterMatchSpecifier::StringMatch(proto::matcher(value));
        matcher.query_parameters.push(QueryParameterMatcher {
            name: name.into(),
            query_parameter_match_specifier: Some(specifier),
        });
    }
    if conditions.grpc {
        matcher.grpc = Some(Default::default());
    }
    matcher
}

fn values<'a>(
    exact: &'a BTreeMap<String, String>,
    patterns: &'a BTreeMap<String, String>,
) -> Vec<(&'a str, MatchPattern)> {
    let mut values = Vec::new();
    for (name, value) in exact {
        values.push((name.as_str(), MatchPattern::Exact(value.clone())));
    }
    for (name, expression) in patterns {
        values.push((name.as_str(), MatchPattern::SafeRegex(pattern(expression))));
    }
    values
}

fn pattern(expression: &str) -> RegexMatcher {
    RegexMatcher {
        regex: expression.into(),
        ..Default::default()
    }
}

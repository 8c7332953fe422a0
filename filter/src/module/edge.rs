//! The steps at a gateway's public listener: choosing the route, finding the client's address and
//! beginning a trace.

use std::net::IpAddr;

use super::abi::{Exchange, Side};
use super::route::Route;
use crate::policy::EdgeRule;
use crate::{
    CLIENT_IP_HEADER, EDGE_PATH_HEADER, EDGE_RULE_HEADER, Headers, PATH_NOTE, client, path, trace,
};

const FORWARDED_FOR: &str = "x-forwarded-for";

/// Chooses the route by the normal form of the path.
///
/// The service gets the path as it was sent if that matches the same rule. Otherwise it gets the
/// normal form, so that it never acts on a path that its route would not have let through.
pub fn route_by_normal_path(exchange: &mut Exchange, route_as_sent: Route) -> Option<Route> {
    let target = exchange.request_target();
    let normal_target = path::normalise(target);
    if *normal_target == *target {
        return Some(route_as_sent);
    }

    // Both borrow from the `:path` header, which is about to change.
    let normal_target = normal_target.into_owned();
    let target_as_sent = target.to_vec();

    let normal_route = reroute_with_target(exchange, &normal_target);
    let Some(rule) = normal_route.as_ref().and_then(Route::edge_rule) else {
        return normal_route;
    };
    if route_as_sent.edge_rule() != Some(rule) {
        return normal_route;
    }
    // Under a new prefix, `..` could lead anywhere.
    if rule.replaces_prefix && path::may_climb(&target_as_sent) {
        return normal_route;
    }
    reroute_with_target(exchange, &target_as_sent)
}

fn reroute_with_target(exchange: &mut Exchange, target: &[u8]) -> Option<Route> {
    exchange.set_header(Side::Request, ":path", target);
    exchange.reroute();
    exchange.route()
}

/// Removes the headers that a client may not set, and adds the client's address and a trace.
pub fn prepare_request(exchange: &mut Exchange, trusted_hops: u8) {
    exchange.remove_reserved_headers(Side::Request, &[]);
    if trusted_hops == 0 {
        exchange.remove_headers_where(Side::Request, client::is_forwarding_header);
    }

    set_client_address(exchange, trusted_hops);
    note_normal_path(exchange);

    let has_trace = exchange
        .get(trace::HEADER)
        .is_some_and(|header| trace::id(&header).is_some());
    if !has_trace {
        exchange.set_header(Side::Request, trace::HEADER, trace::begin().as_bytes());
    }
}

/// The address that the connection comes from, or that its PROXY header names.
fn peer(exchange: &Exchange) -> Option<IpAddr> {
    exchange.proxied_peer_ip().or_else(|| exchange.peer_ip())
}

/// Envoy's router could do this too, but in a single pass that would be after the guards.
pub fn append_forwarded_for(exchange: &mut Exchange) {
    let Some(peer) = peer(exchange) else {
        return;
    };
    let mut list = exchange.get(FORWARDED_FOR).unwrap_or_default().into_owned();
    if !list.is_empty() {
        list.push(b',');
    }
    list.extend(peer.to_string().bytes());
    exchange.set_header(Side::Request, FORWARDED_FOR, &list);
}

fn set_client_address(exchange: &mut Exchange, trusted_hops: u8) {
    let Some(peer) = peer(exchange) else {
        return;
    };
    let forwarded_for = exchange.get(FORWARDED_FOR).unwrap_or_default();
    let address = client::address(peer, &forwarded_for, trusted_hops).to_string();
    exchange.set_header(Side::Request, CLIENT_IP_HEADER, address.as_bytes());
}

/// The access log gets the form of the path that routes match, so that a search of the log finds
/// every spelling of it.
fn note_normal_path(exchange: &Exchange) {
    let normal_path = path::normalise(path_without_query(exchange));
    exchange.note_for_log(PATH_NOTE, &String::from_utf8_lossy(&normal_path));
}

/// Tells the service's guarded listener the path and the host before the route rewrites them.
pub fn record_original_url(exchange: &mut Exchange, rule: Option<EdgeRule>) {
    let path = path_without_query(exchange).to_vec();
    exchange.set_header(Side::Request, EDGE_PATH_HEADER, &path);

    if let Some(rule) = rule {
        let host = exchange
            .header(Side::Request, ":authority")
            .unwrap_or_default();
        let rule_and_host = [format!("{:x} ", rule.id).as_bytes(), host].concat();
        exchange.set_header(Side::Request, EDGE_RULE_HEADER, &rule_and_host);
    }
}

fn path_without_query(exchange: &Exchange) -> &[u8] {
    let (path, _query) = path::split_query(exchange.request_target());
    path
}

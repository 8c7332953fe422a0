//! A gateway's listeners, route tables and certificates.
//!
//! A route to a service in the mesh leads to that service's guarded listener, from where the
//! gateway calls the service as any sidecar would; `single_pass` has a shorter way. A route to a
//! Service outside the mesh leads straight to its pods.

mod client_certificate;
pub mod proxy_protocol;
mod stream;

use std::net::SocketAddr;
use std::time::Duration;

use bowline_filter::reply::Reason;
use envoy_types::pb::envoy::config::listener::v3::{FilterChain, Listener};
use envoy_types::pb::envoy::config::route::v3::{RouteConfiguration, VirtualHost};

use super::dialect::{Dialect, Target};
use super::manager::Hop;
use super::proto::core::header_value_option::HeaderAppendAction;
use super::proto::{core, duration, header_to_add};
use super::route::{Refusal, any_path, encode, host, refuse_at_gateway, table};
use super::rules::{self, EdgeSettings, Router};
use super::{Bundle, Kind, Resource, Stage, listener, names, single_pass, tls};
use crate::model::{Audience, Gateway, Host, Key, Scope, Site, Stream};

/// How long a client may take to start its TLS handshake, and then to finish it. By default Envoy
/// allows 15 seconds for the start, and has no limit on the rest.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

const NO_ROUTE: Refusal = Refusal {
    status: 404,
    reason: Reason::NoRoute,
    detail: "No route of this gateway matches the request.",
};
const MISDIRECTED: Refusal = Refusal {
    status: 421,
    reason: Reason::NoRoute,
    detail: "Another listener serves this host; open a new connection for it.",
};

/// The bundle with a gateway's route tables and certificates.
pub fn bundles(dialect: Dialect, key: &Key, gateway: &Gateway) -> Vec<Bundle> {
    let edge = EdgeSettings {
        dialect,
        trusted_hops: gateway.trusted_hops,
        proxy_protocol: gateway.proxy_protocol,
        cache_bytes: gateway.cache_bytes,
    };

    let mut resources = Vec::new();
    for (site, hosts) in &gateway.sites {
        if site.stream.is_some() {
            resources.push(stream::filter_config(key, site, hosts));
        } else {
            resources.push(route_table(key, site, hosts, edge));
        }
    }
    for (port, roots) in &gateway.client_roots {
        let name = names::client_roots(key, *port);
        let secret = tls::roots_secret(&name, roots).value;
        resources.push(Resource::new(Kind::Secret, Stage::Service, &name, secret));
    }
    for (site, credentials) in &gateway.certificates {
        for (index, credential) in credentials.iter().enumerate() {
            let name = names::certificate(key, site, index);
            let secret = tls::certificate_secret(&name, credential).value;
            resources.push(Resource::new(Kind::Secret, Stage::Service, &name, secret));
        }
    }

    vec![Bundle::new(
        format!("gateway/{key}"),
        vec![Audience::Gateway(key.clone())],
        vec![Scope::Gateway(key.clone())],
        resources,
    )]
}

fn route_table(gateway: &Key, site: &Site, hosts: &[Host], edge: EdgeSettings) -> Resource {
    let name = names::site(gateway, site);
    let policy = edge.table_policy();
    let virtual_hosts = hosts
        .iter()
        .map(|host| virtual_host(host, site, edge))
        .collect();

    let mut request_headers = Vec::new();
    if edge.dialect == Dialect::First {
        request_headers.push(forwarded_for(edge));
    }
    request_headers.extend(client_certificate::headers(site));

    let table = RouteConfiguration {
        virtual_hosts,
        // The Gateway API matches host names without the port that a `Host` header may have.
        ignore_port_in_host_matching: true,
        request_headers_to_add: request_headers,
        // A backend's header edits win over its route's, and those win over the table's. Envoy's
        // default is the reverse.
        most_specific_header_mutations_wins: true,
        ..table(&name, &policy, Vec::new())
    };
    encode(Stage::Entry, &table)
}

/// Appends the address that the connection comes from to `X-Forwarded-For`. The native filter of
/// later releases does that itself.
fn forwarded_for(edge: EdgeSettings) -> core::HeaderValueOption {
    let peer = if edge.proxy_protocol {
        proxy_protocol::peer_format()
    } else {
        "%DOWNSTREAM_DIRECT_REMOTE_ADDRESS_WITHOUT_PORT%".into()
    };
    header_to_add(
        "x-forwarded-for",
        peer,
        HeaderAppendAction::AppendIfExistsOrAdd,
    )
}

fn virtual_host(served: &Host, site: &Site, edge: EdgeSettings) -> VirtualHost {
    let mut routes = Vec::new();
    if let Some(host_routes) = &served.routes {
        if edge.dialect == Dialect::Current {
            routes.push(single_pass::exit_route());
        }
        for host_route in host_routes {
            routes.extend(rules::envoy_routes(host_route, site, Router::Gateway(edge)));
        }
        routes.push(refuse_at_gateway(any_path(), NO_ROUTE, edge.trusted_hops));
    } else {
        // The host name belongs to another HTTPS listener on the same port.
        routes.push(refuse_at_gateway(
            any_path(),
            MISDIRECTED,
            edge.trusted_hops,
        ));
    }
    host(vec![served.name.clone()], routes)
}

/// A gateway's listener on one port, which serves all of `sites`.
pub fn listener(
    target: Target,
    gateway: &Key,
    address: SocketAddr,
    sites: &[Site],
    trusted_hops: u8,
) -> Listener {
    let mut chains = Vec::new();
    for site in sites {
        chains.extend(site_chains(target, gateway, site, trusted_hops));
    }

    let mut listener = listener::bound(address, chains);
    listener.listener_filters_timeout = duration(HANDSHAKE_TIMEOUT);
    if sites.iter().any(|site| server_name(site).is_some()) {
        listener.listener_filters.push(listener::tls_inspector());
    }
    if sites.iter().any(|site| site.stream.is_some()) {
        listener.stat_prefix = names::STREAM_LISTENERS.into();
    }
    listener
}

/// The server name by which TLS connections choose the site: a name, `*.suffix` or `*`.
fn server_name(site: &Site) -> Option<&str> {
    match (&site.stream, &site.tls) {
        (Some(Stream::Tls(name)), _) => Some(name),
        (_, Some(termination)) => Some(termination.server_name.as_deref().unwrap_or("*")),
        (_, None) => None,
    }
}

fn site_chains(target: Target, gateway: &Key, site: &Site, trusted_hops: u8) -> Vec<FilterChain> {
    let mut chains = if site.stream.is_some() {
        vec![stream::chain(gateway, site)]
    } else {
        listener::http_chains(
            target,
            &names::site(gateway, site),
            Hop::Edge { trusted_hops },
        )
    };
    let Some(server_name) = server_name(site) else {
        return chains;
    };

    for chain in &mut chains {
        let conditions = chain.filter_chain_match.get_or_insert_default();
        if server_name != "*" {
            conditions.server_names = vec![server_name.into()];
        }
        if let Some(termination) = &site.tls {
            chain.transport_socket = Some(tls::edge(gateway, site, termination));
            chain.transport_socket_connect_timeout = duration(HANDSHAKE_TIMEOUT);
        }
    }
    chains
}

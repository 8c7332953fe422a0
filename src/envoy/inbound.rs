//! How a sidecar receives the calls to its pod.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use bowline_filter::idempotency;
use envoy_types::pb::envoy::config::listener::v3::listener_filter_chain_match_predicate::{MatchSet, Rule};
use envoy_types::pb::envoy::config::listener::v3::{
    AdditionalAddress, Filter, FilterChain, FilterChainMatch, Listener, ListenerFilter,
    ListenerFilterChainMatchPredicate, filter, listener_filter,
};
use envoy_types::pb::envoy::config::route::v3::{
    RetryPolicy, Route, RouteAction, RouteMatch, header_matcher::HeaderMatchSpecifier, route_action::ClusterSpecifier,
};
use envoy_types::pb::envoy::extensions::filters::listener::original_dst::v3::OriginalDst;
use envoy_types::pb::envoy::extensions::filters::listener::tls_inspector::v3::TlsInspector;
use envoy_types::pb::envoy::extensions::filters::network::dynamic_modules::v3::DynamicModuleNetworkFilter;
use envoy_types::pb::envoy::r#type::v3::Int32Range;
use envoy_types::pb::google::protobuf::Any;
use prost::{Message, Name};

use super::listener::{self, Hop};
use super::proto::{self, any, core, number};
use super::{Kind, Resource, Stage, cluster, names, route, tls};
use crate::model::policy::{Inbound, Policy};
use crate::model::{Binding, INBOUND_PORT, Mesh, Protocol, ServedPort, Server, Sidecar, TUNNEL_PORT};

/// One port of one of the pod's services.
#[derive(Clone, Copy)]
struct Offer<'a> {
    server: &'a Server,
    served: &'a ServedPort,
    mesh: &'a Mesh,
}

/// What listens on one port.
#[derive(Default)]
struct Socket {
    chains: Vec<FilterChain>,
    /// Whether the chain depends on the client's first bytes.
    inspected: bool,
}

pub fn resources(mesh: &Mesh, sidecar: &Sidecar) -> Vec<Resource> {
    let offers: Vec<_> = (sidecar.served.iter())
        .flat_map(|it| it.ports.iter().map(|served| Offer { server: &it.server, served, mesh }))
        .collect();
    let mut by_address: BTreeMap<_, Vec<_>> = BTreeMap::new();
    offers.iter().for_each(|offer| by_address.entry(offer.served.inbound).or_default().push(*offer));
    let mut sockets: Vec<_> = by_address.into_iter().map(|(address, offers)| (address, socket(&offers))).collect();
    let tunnel =
        Socket { chains: offers.iter().filter(|it| it.is_tcp()).map(Offer::by_server_name).collect(), inspected: true };
    let tunnel = Some(tunnel).filter(|tunnel| !tunnel.chains.is_empty());

    let listeners = match &sidecar.binding {
        Binding::Loopback { tunnel: address, .. } => {
            sockets.extend(tunnel.map(|tunnel| (*address, tunnel)));
            sockets.into_iter().map(|(address, socket)| own_listener(address, socket)).collect()
        }
        Binding::Captured { ips, .. } => {
            let by_port = sockets.into_iter().map(|(address, socket)| (address.port(), socket));
            let strict = sidecar.served.iter().any(|it| !it.server.guard.permissive);
            vec![capturing_listener(ips, by_port.chain(tunnel.map(|it| (TUNNEL_PORT, it))).collect(), strict)]
        }
    };
    listeners.iter().map(listener::encode).chain(offers.iter().flat_map(Offer::resources)).collect()
}

/// Several services may share a port. Sidecars name the one they mean, and all others get the strictest.
fn socket(offers: &[Offer]) -> Socket {
    let http: Vec<_> = offers.iter().filter(|offer| !offer.is_tcp()).collect();
    let Some(strictest) = offers.iter().min_by_key(|offer| (offer.server.guard.permissive, offer.is_tcp())) else {
        return Socket::default();
    };
    if http.is_empty() {
        let chain = if strictest.server.guard.permissive { strictest.plaintext() } else { strictest.mutual_tls() };
        return Socket { chains: vec![chain], inspected: false };
    }
    let tls = FilterChainMatch { transport_protocol: "tls".into(), ..Default::default() };
    let mut chains = vec![FilterChain { filter_chain_match: Some(tls), ..strictest.mutual_tls() }];
    // On an HTTP port the native filter refuses plaintext, with an explanation.
    chains.extend((!strictest.is_tcp() || strictest.server.guard.permissive).then(|| strictest.plaintext()));
    chains.extend(http.into_iter().filter(|_| offers.len() > 1).map(Offer::by_server_name));
    Socket { chains, inspected: true }
}

impl Offer<'_> {
    fn is_tcp(&self) -> bool {
        self.served.port.protocol == Protocol::Tcp
    }

    fn name(&self) -> String {
        names::inbound(&self.server.key, self.served.port.number)
    }

    fn application(&self) -> String {
        names::application(&self.server.key, self.served.port.number)
    }

    fn plaintext(&self) -> FilterChain {
        listener::chain(if self.is_tcp() {
            listener::tcp(&self.application())
        } else {
            listener::http(&self.mesh.telemetry, &self.name(), Hop::Inbound)
        })
    }

    fn mutual_tls(&self) -> FilterChain {
        if !self.is_tcp() {
            return FilterChain {
                transport_socket: Some(tls::server(&self.mesh.trust_domain, &["h2", "http/1.1"])),
                ..self.plaintext()
            };
        }
        // The rules are a resource of their own, so that editing them drains nothing.
        let type_urls = vec![DynamicModuleNetworkFilter::type_url()];
        let source = core::ExtensionConfigSource { config_source: proto::ads(), type_urls, ..Default::default() };
        let rules = Filter { name: self.name(), config_type: Some(filter::ConfigType::ConfigDiscovery(source)) };
        FilterChain {
            filters: vec![rules, listener::tcp_after_handshake(&self.application())],
            transport_socket: Some(tls::server(&self.mesh.trust_domain, &[])),
            ..Default::default()
        }
    }

    fn by_server_name(&self) -> FilterChain {
        let server_names = vec![names::server_name(&self.server.key, self.served.port.number)];
        FilterChain {
            filter_chain_match: Some(FilterChainMatch { server_names, ..Default::default() }),
            ..self.mutual_tls()
        }
    }

    fn resources(&self) -> [Resource; 2] {
        let application = cluster::application(&self.application(), self.served.application, self.served.port.protocol);
        [application, if self.is_tcp() { self.tcp_rules() } else { self.table() }]
    }

    fn table(&self) -> Resource {
        let retry_policy = Some(RetryPolicy { retry_on: "reset-before-request".into(), ..Default::default() });
        let action = RouteAction { retry_policy, ..route::action(ClusterSpecifier::Cluster(self.application())) };
        let once = self.server.guard.idempotency.as_ref().map(|_| self.through_agent());
        let routes = once.into_iter().chain([route::forward(route::any_path(), action)]).collect();
        route::encode(Stage::Service, &route::table(&self.name(), &Policy::Inbound(self.server.guard.clone()), routes))
    }

    fn through_agent(&self) -> Route {
        let marked = route::header(idempotency::KEY_HEADER, HeaderMatchSpecifier::PresentMatch(true));
        let protocol = if self.served.port.protocol == Protocol::Http2 { "h2" } else { "h1" };
        let value = format!("{} {} {protocol}", self.server.key, self.served.application);
        let header =
            Some(core::HeaderValue { key: idempotency::DESTINATION_HEADER.into(), value, ..Default::default() });
        let action = route::action(ClusterSpecifier::Cluster(idempotency::CLUSTER.into()));
        Route {
            request_headers_to_add: vec![core::HeaderValueOption { header, ..Default::default() }],
            ..route::forward(RouteMatch { headers: vec![marked], ..route::any_path() }, action)
        }
    }

    fn tcp_rules(&self) -> Resource {
        let rules = Inbound {
            limits: Vec::new(),
            gateways: Vec::new(),
            versions: Vec::new(),
            permissive: false,
            idempotency: None,
            ..self.server.guard.clone()
        };
        let filter = DynamicModuleNetworkFilter {
            dynamic_module_config: route::module(),
            filter_name: route::FILTER.into(),
            filter_config: route::json(&rules),
            terminal_filter: false,
        };
        let extension = core::TypedExtensionConfig { name: self.name(), typed_config: Some(any(filter)) };
        Resource::new(Kind::Extension, Stage::Service, &self.name(), extension.encode_to_vec())
    }
}

fn listener_filter(name: &str, config: Any) -> ListenerFilter {
    ListenerFilter {
        name: name.into(),
        config_type: Some(listener_filter::ConfigType::TypedConfig(config)),
        filter_disabled: None,
    }
}

pub fn inspector() -> ListenerFilter {
    listener_filter("tls-inspector", any(TlsInspector::default()))
}

fn own_listener(address: SocketAddr, socket: Socket) -> Listener {
    Listener {
        listener_filters: Vec::from_iter(socket.inspected.then(inspector)),
        // A client may open a connection long before its first request.
        continue_on_listener_filters_timeout: true,
        ..listener::bound(address, socket.chains)
    }
}

/// One listener for all ports. Under `strict`, a connection to a port that no service declares is closed.
fn capturing_listener(ips: &[IpAddr], mut sockets: BTreeMap<u16, Socket>, strict: bool) -> Listener {
    // Passing on a connection to the listener's own port would loop, so it gets a chain that closes it.
    sockets.insert(INBOUND_PORT, Socket { chains: vec![FilterChain::default()], inspected: false });
    let predicate = |rule| ListenerFilterChainMatchPredicate { rule: Some(rule) };
    let port_is =
        |port: u16| predicate(Rule::DestinationPortRange(Int32Range { start: port.into(), end: i32::from(port) + 1 }));
    // A set of rules needs two members; no connection has the port 0.
    let inspected = sockets.iter().filter(|(_, socket)| socket.inspected).map(|(port, _)| *port).chain([0, 0]);
    let inspected = predicate(Rule::OrMatch(MatchSet { rules: inspected.map(port_is).collect() }));
    let inspector =
        ListenerFilter { filter_disabled: Some(predicate(Rule::NotMatch(inspected.into()))), ..inspector() };

    let chains = sockets.into_iter().flat_map(|(port, socket)| {
        socket.chains.into_iter().map(move |mut chain| {
            chain.filter_chain_match.get_or_insert_default().destination_port = number(port);
            chain
        })
    });
    let mut addresses = ips.iter().map(|ip| {
        SocketAddr::new(
            if ip.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() },
            INBOUND_PORT,
        )
    });
    let first = addresses.next().unwrap_or((Ipv4Addr::UNSPECIFIED, INBOUND_PORT).into());
    Listener {
        additional_addresses: addresses
            .map(|it| AdditionalAddress { address: proto::address(it), ..Default::default() })
            .collect(),
        listener_filters: vec![listener_filter("original-destination", any(OriginalDst::default())), inspector],
        default_filter_chain: (!strict).then(|| listener::chain(listener::tcp(names::PASSTHROUGH))),
        ..own_listener(first, Socket { chains: chains.collect(), inspected: false })
    }
}

//! Listeners and their network filters. None holds policy, which lives in route tables: editing those drains nothing.

use std::net::SocketAddr;
use std::time::Duration;

use envoy_types::pb::envoy::config::listener::v3::{
    Filter, FilterChain, Listener, filter, listener::ListenerSpecifier,
};
use envoy_types::pb::envoy::extensions::filters::http::dynamic_modules::v3::DynamicModuleFilter;
use envoy_types::pb::envoy::extensions::filters::http::router::v3::Router;
use envoy_types::pb::envoy::extensions::filters::network::http_connection_manager::v3::http_connection_manager::{
    PathWithEscapedSlashesAction, RouteSpecifier, ServerHeaderTransformation, UpgradeConfig,
};
use envoy_types::pb::envoy::extensions::filters::network::http_connection_manager::v3::{
    HttpConnectionManager, HttpFilter, Rds, http_filter,
};
use envoy_types::pb::envoy::extensions::filters::network::tcp_proxy::v3::{
    TcpProxy, UpstreamConnectMode, tcp_proxy::ClusterSpecifier,
};
use envoy_types::pb::google::protobuf::Any;
use prost::Message;

use super::proto::{self, FOREVER, any, core, duration, flag, number};
use super::{Kind, Resource, Stage, names, route, telemetry, translation};
use crate::model::Telemetry;

const EDGE_HEADERS_TIMEOUT: Duration = Duration::from_secs(10);
const EDGE_IDLE_TIMEOUT: Duration = Duration::from_mins(5);
const EDGE_HEADERS_KIB: u32 = 32;
const EDGE_HEADER_COUNT: u32 = 100;
const EDGE_STREAMS: u32 = 128;
/// What one stream and one connection of a client may make a gateway hold.
const EDGE_WINDOWS: (u32, u32) = (256 << 10, 1 << 20);
/// Proxies add headers, claims among them, so whatever passed the edge needs more room behind it.
const INNER_HEADROOM: u32 = 3;
const TCP_CONNECT_ATTEMPTS: u32 = 3;
/// Held while the application is being dialled; beyond this, the client has to wait.
const EARLY_BYTES: u32 = 16 << 10;

/// Where an HTTP listener stands.
#[derive(Clone, Copy, PartialEq)]
pub enum Hop {
    /// In front of the pod's application.
    Inbound,
    /// In place of a service.
    Outbound,
    /// In place of one pod of a service.
    Direct,
    /// Behind a proxy or a failed call, in the same Envoy.
    Door,
    /// Behind a gateway's routes, in the same Envoy.
    Gate,
    /// As the HTTP proxy of an application.
    Proxy,
    /// In a gateway, facing clients that are not trusted.
    Edge { trusted_hops: u8 },
}

pub fn http(telemetry: &Telemetry, table: &str, hop: Hop) -> Filter {
    let edge = matches!(hop, Hop::Edge { .. });
    let filter_name = match hop {
        Hop::Direct => bowline_filter::DIRECT_FILTER,
        Hop::Door | Hop::Gate => bowline_filter::DOOR_FILTER,
        Hop::Inbound | Hop::Outbound | Hop::Proxy | Hop::Edge { .. } => route::FILTER,
    };
    let native = DynamicModuleFilter {
        dynamic_module_config: route::module(),
        filter_name: filter_name.into(),
        ..Default::default()
    };
    let router = Router { suppress_envoy_headers: true, dynamic_stats: flag(false), ..Default::default() };
    let http_filter = |(name, config): (&str, Any)| HttpFilter {
        name: name.into(),
        config_type: Some(http_filter::ConfigType::TypedConfig(config)),
        ..Default::default()
    };
    let translators = (hop == Hop::Gate).then(translation::filters).into_iter().flatten();
    let translators = translators.map(|filter| HttpFilter { disabled: true, ..http_filter(filter) });
    let http_filters = [http_filter((route::FILTER, any(native)))].into_iter().chain(translators);
    let upgrades = ["websocket"].into_iter().chain((hop == Hop::Proxy).then_some("CONNECT"));
    let room = if edge { 1 } else { INNER_HEADROOM };
    let tracing = telemetry::spans(telemetry, hop);
    let manager = HttpConnectionManager {
        stat_prefix: table.into(),
        route_specifier: Some(RouteSpecifier::Rds(Rds {
            config_source: proto::ads(),
            route_config_name: table.into(),
        })),
        http_filters: http_filters.chain([http_filter(("router", any(router)))]).collect(),
        upgrade_configs: upgrades
            .map(|name| UpgradeConfig { upgrade_type: name.into(), ..Default::default() })
            .collect(),
        http_protocol_options: Some(core::Http1ProtocolOptions {
            allow_absolute_url: flag(true),
            accept_http_10: true,
            default_host_for_http_10: "localhost".into(),
            ..Default::default()
        }),
        http2_protocol_options: Some(if edge { edge_http2() } else { proto::http2() }),
        max_request_headers_kb: number(EDGE_HEADERS_KIB * room),
        common_http_protocol_options: Some(core::HttpProtocolOptions {
            max_headers_count: number(EDGE_HEADER_COUNT * room),
            idle_timeout: edge.then_some(EDGE_IDLE_TIMEOUT).and_then(duration),
            ..Default::default()
        }),
        // With any, Envoy keeps the X-Forwarded-Proto that it is sent.
        xff_num_trusted_hops: if let Hop::Edge { trusted_hops } = hop { trusted_hops.into() } else { 0 },
        normalize_path: flag(true),
        merge_slashes: true,
        path_with_escaped_slashes_action: PathWithEscapedSlashesAction::KeepUnchanged.into(),
        server_header_transformation: ServerHeaderTransformation::PassThrough.into(),
        use_remote_address: flag(edge),
        // The route table appends it: Envoy would put the machine's own address in place of a loopback client's.
        skip_xff_append: true,
        // Envoy samples by the request's ID.
        generate_request_id: flag(edge || tracing.is_some()),
        always_set_request_id_in_response: edge,
        access_log: Vec::from_iter(telemetry::access_log(telemetry, hop)),
        tracing,
        request_headers_timeout: edge.then_some(EDGE_HEADERS_TIMEOUT).and_then(duration),
        // Inside the mesh, a quiet stream is the applications' business.
        stream_idle_timeout: duration(if edge { EDGE_IDLE_TIMEOUT } else { FOREVER }),
        ..Default::default()
    };
    network_filter("http", any(manager))
}

fn edge_http2() -> core::Http2ProtocolOptions {
    core::Http2ProtocolOptions {
        max_concurrent_streams: number(EDGE_STREAMS),
        initial_stream_window_size: number(EDGE_WINDOWS.0),
        initial_connection_window_size: number(EDGE_WINDOWS.1),
        ..proto::http2()
    }
}

pub fn tcp(cluster: &str) -> Filter {
    network_filter("tcp", any(tcp_proxy(cluster)))
}

/// Dials only once the client has proved who it is, so that the application sees no connection that is refused.
pub fn tcp_after_handshake(cluster: &str) -> Filter {
    let upstream_connect_mode = UpstreamConnectMode::OnDownstreamTlsHandshake.into();
    network_filter(
        "tcp",
        any(TcpProxy { upstream_connect_mode, max_early_data_bytes: number(EARLY_BYTES), ..tcp_proxy(cluster) }),
    )
}

fn tcp_proxy(cluster: &str) -> TcpProxy {
    TcpProxy {
        stat_prefix: cluster.into(),
        cluster_specifier: Some(ClusterSpecifier::Cluster(cluster.into())),
        idle_timeout: duration(FOREVER),
        max_connect_attempts: number(if cluster == names::PASSTHROUGH { 1 } else { TCP_CONNECT_ATTEMPTS }),
        ..Default::default()
    }
}

fn network_filter(name: &str, config: Any) -> Filter {
    Filter { name: name.into(), config_type: Some(filter::ConfigType::TypedConfig(config)) }
}

pub fn chain(filter: Filter) -> FilterChain {
    FilterChain { filters: vec![filter], ..Default::default() }
}

pub fn bound(address: SocketAddr, filter_chains: Vec<FilterChain>) -> Listener {
    Listener {
        name: names::listener(address),
        address: proto::address(address),
        filter_chains,
        tcp_keepalive: proto::keepalive(),
        ..Default::default()
    }
}

/// Has no socket, and gets the captured connections that were addressed to it. Listeners with one `stat_prefix` share
/// their counters.
pub fn captured(address: SocketAddr, stat_prefix: String, filter: Filter) -> Resource {
    encode(&Listener {
        bind_to_port: flag(false),
        stat_prefix,
        tcp_keepalive: None,
        traffic_direction: core::TrafficDirection::Outbound.into(),
        ..bound(address, vec![chain(filter)])
    })
}

/// Is reached only from inside its own Envoy.
pub fn internal(name: String, filter: Filter) -> Resource {
    let listener_specifier = Some(ListenerSpecifier::InternalListener(Default::default()));
    encode(&Listener { name, listener_specifier, filter_chains: vec![chain(filter)], ..Default::default() })
}

pub fn encode(listener: &Listener) -> Resource {
    Resource::new(Kind::Listener, Stage::Service, &listener.name, listener.encode_to_vec())
}

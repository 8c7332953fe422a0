//! The file that Envoy starts from. It names only the pod's own agent, so it holds no address or secret of the mesh.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;

pub use bowline_filter::AGENT_CLUSTER;
use bowline_filter::{aggregate, idempotency};
use serde_json::{Value, json};

use super::names::{PASSTHROUGH, READY_TABLE};
use super::route::FILTER;
use crate::model::OUTBOUND_PORT;

pub const LIBRARY: &str = "libbowline.so";

pub struct Bootstrap<'a> {
    pub name: &'a str,
    /// Where the agent serves ADS and SDS.
    pub agent_socket: &'a Path,
    /// Where the agent takes requests with an Idempotency-Key. Clients choose their paths, so it is not the other socket.
    pub once_socket: &'a Path,
    /// Answers 200 once Envoy has all of its configuration and serves, and has the filter's counts.
    pub ready_socket: &'a Path,
    pub admin: SocketAddr,
    /// The loopback addresses that traffic capture sends the pod's calls to; none without capture.
    pub capture: &'a [IpAddr],
}

impl Bootstrap<'_> {
    pub fn to_json(&self) -> Value {
        let retry = json!({"retry_back_off": {"base_interval": "0.25s", "max_interval": "2s"}});
        let agent = json!({"envoy_grpc": {"cluster_name": AGENT_CLUSTER, "retry_policy": retry}});
        let listeners =
            self.capture.iter().map(|ip| capturing_listener(*ip)).chain([ready_listener(self.ready_socket)]);
        let connections = typed(
            "resource_monitors.downstream_connections.v3.DownstreamConnectionsConfig",
            json!({"max_active_downstream_connections": 1_000_000}),
        );
        json!({
            "node": {"id": self.name, "cluster": "bowline"},
            // SO_REUSEPORT, so that `bowline dev` can hold the port for Envoy.
            "admin": {"address": address(self.admin), "socket_options": [{"level": 1, "name": 15, "int_value": 1}]},
            "dynamic_resources": {
                "ads_config": {
                    "api_type": "DELTA_GRPC",
                    "transport_api_version": "V3",
                    "grpc_services": [agent],
                    "set_node_on_first_message_only": true,
                },
                "cds_config": ads(),
                "lds_config": ads(),
            },
            "static_resources": {
                "clusters": [
                    agent_cluster(AGENT_CLUSTER, self.agent_socket),
                    agent_cluster(idempotency::CLUSTER, self.once_socket),
                    passthrough_cluster(),
                ],
                "listeners": listeners.collect::<Vec<_>>(),
            },
            "bootstrap_extensions": [
                {"name": "internal", "typed_config": typed("bootstrap.internal_listener.v3.InternalListener", json!({}))},
            ],
            "overload_manager": {"resource_monitors": [
                {"name": "envoy.resource_monitors.global_downstream_max_connections", "typed_config": connections},
            ]},
            "layered_runtime": {"layers": [{"name": "static", "static_layer": {
                // The only expressions are Bowline's own lists of methods and identities, which outgrow the default.
                "re2.max_program_size.error_level": 4096,
                // What Envoy holds of the answer to a call that the filter makes.
                "http.async_response_buffer_limit": 2 * aggregate::MAX_PART_BYTES,
            }}]},
        })
    }
}

fn typed(name: &str, mut config: Value) -> Value {
    if let Some(members) = config.as_object_mut() {
        members.insert("@type".into(), format!("type.googleapis.com/envoy.extensions.{name}").into());
    }
    config
}

fn ads() -> Value {
    json!({"ads": {}, "resource_api_version": "V3", "initial_fetch_timeout": "0s"})
}

fn address(address: SocketAddr) -> Value {
    json!({"socket_address": {"address": address.ip(), "port_value": address.port()}})
}

fn pipe(path: &Path) -> Value {
    json!({"pipe": {"path": path.to_string_lossy()}})
}

fn agent_cluster(name: &str, socket: &Path) -> Value {
    let http2 =
        typed("upstreams.http.v3.HttpProtocolOptions", json!({"explicit_http_config": {"http2_protocol_options": {}}}));
    json!({
        "name": name,
        // An overflow would look like a failed store, which a flood of requests could then get past.
        "circuit_breakers": {"thresholds": [{"max_requests": u32::MAX, "max_pending_requests": u32::MAX}]},
        "load_assignment": {"cluster_name": name, "endpoints": [{"lb_endpoints": [{"endpoint": {"address": pipe(socket)}}]}]},
        "typed_extension_protocol_options": {"envoy.extensions.upstreams.http.v3.HttpProtocolOptions": http2},
    })
}

fn passthrough_cluster() -> Value {
    json!({
        "name": PASSTHROUGH,
        "type": "ORIGINAL_DST",
        "lb_policy": "CLUSTER_PROVIDED",
        "connect_timeout": "10s",
        "circuit_breakers": {"thresholds": [{"max_connections": u32::MAX, "max_pending_requests": u32::MAX}]},
        "upstream_connection_options": {"tcp_keepalive": {"keepalive_time": 60}},
    })
}

fn ready_listener(socket: &Path) -> Value {
    let native = json!({"dynamic_module_config": {"name": FILTER, "do_not_close": true}, "filter_name": FILTER});
    let manager = json!({
        "stat_prefix": READY_TABLE,
        "rds": {"route_config_name": READY_TABLE, "config_source": ads()},
        "http_filters": [
            {"name": FILTER, "typed_config": typed("filters.http.dynamic_modules.v3.DynamicModuleFilter", native)},
            {"name": "router", "typed_config": typed("filters.http.router.v3.Router", json!({}))},
        ],
    });
    let manager = typed("filters.network.http_connection_manager.v3.HttpConnectionManager", manager);
    json!({"name": READY_TABLE, "address": pipe(socket), "filter_chains": [{"filters": [{"name": "http", "typed_config": manager}]}]})
}

/// Hands each connection to the listener for its destination. Without one, the connection goes on untouched.
fn capturing_listener(loopback: IpAddr) -> Value {
    let proxy = json!({"stat_prefix": PASSTHROUGH, "cluster": PASSTHROUGH, "idle_timeout": "0s"});
    let original = typed("filters.listener.original_dst.v3.OriginalDst", json!({}));
    let itself = json!({"address_prefix": loopback, "prefix_len": if loopback.is_ipv4() { 32 } else { 128 }});
    json!({
        "name": format!("capture/{loopback}"),
        "address": address(SocketAddr::new(loopback, OUTBOUND_PORT)),
        "use_original_dst": true,
        "listener_filters": [{"name": "original-destination", "typed_config": original}],
        // Passing on a connection to the listener itself would loop, so it gets a chain that closes it.
        "filter_chains": [{"filter_chain_match": {"prefix_ranges": [itself]}}],
        "default_filter_chain": {"filters": [{"name": "tcp", "typed_config": typed("filters.network.tcp_proxy.v3.TcpProxy", proxy)}]},
    })
}

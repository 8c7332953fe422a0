//! The bootstrap file that Envoy starts from.
//!
//! It points Envoy only at the agent in its own pod, so it holds no address or secret of the mesh.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use crate::model::policy::Counted;
pub use bowline_filter::AGENT_CLUSTER;
use bowline_filter::{
    COUNTING_FILTER, OUTBOUND_FILTER, STRICT_HTTP, STRICT_TCP, aggregate, idempotency, on_demand,
};
use serde_json::{Value, json};

use super::codec::{CONNECTION_WINDOW, HeaderLimits, STREAM_WINDOW};
use super::names::{PASSTHROUGH, READY_TABLE, REFUSALS};
use super::overload;
use super::route::FILTER;
use crate::model::OUTBOUND_PORT;

/// The file that Envoy loads the native filter from.
pub const LIBRARY: &str = "libbowline.so";

const SOL_SOCKET: u32 = 1;
const SO_REUSEPORT: u32 = 15;

/// What differs between the bootstrap files of two proxies.
pub struct Bootstrap<'a> {
    /// Envoy's node ID.
    pub name: &'a str,
    /// Where the agent serves ADS and SDS.
    pub agent_socket: &'a Path,
    /// Where the agent takes the requests that have an `Idempotency-Key`, which must run only once.
    /// Clients choose the paths of those requests, so they must not reach `agent_socket`.
    pub once_socket: &'a Path,
    /// Where Envoy answers 200 once it has all of its configuration and is serving. It also serves
    /// the native filter's counters there.
    pub ready_socket: &'a Path,
    /// The address of Envoy's admin interface.
    pub admin: SocketAddr,
    /// The loopback addresses to which traffic capture redirects the pod's outbound connections.
    /// It is empty if traffic is not captured.
    pub capture: &'a [IpAddr],
}

impl Bootstrap<'_> {
    /// The bootstrap file for an Envoy that has no memory limit.
    pub fn to_json(&self) -> Value {
        self.within(None)
    }

    /// The bootstrap file for an Envoy that sheds load as it gets near `memory_limit`, in bytes.
    pub fn within(&self, memory_limit: Option<u64>) -> Value {
        // With this option, `bowline dev` can reserve the admin port until Envoy binds it.
        let reuse_port = json!({"level": SOL_SOCKET, "name": SO_REUSEPORT, "int_value": 1});
        let internal_listeners =
            typed("bootstrap.internal_listener.v3.InternalListener", json!({}));

        json!({
            "node": {"id": self.name, "cluster": "bowline"},
            "admin": {"address": socket_address(self.admin), "socket_options": [reuse_port]},
            "dynamic_resources": dynamic_resources(),
            "static_resources": {"clusters": self.clusters(), "listeners": self.listeners()},
            // Envoy supports internal listeners only with this extension.
            "bootstrap_extensions": [{"name": "internal", "typed_config": internal_listeners}],
            "overload_manager": overload::manager(memory_limit),
            "layered_runtime": {"layers": [{"name": "static", "static_layer": runtime_settings()}]},
        })
    }

    fn clusters(&self) -> Vec<Value> {
        vec![
            agent_cluster(AGENT_CLUSTER, self.agent_socket, http2()),
            agent_cluster(idempotency::CLUSTER, self.once_socket, http2()),
            agent_cluster(idempotency::HTTP1_CLUSTER, self.once_socket, http1()),
            refusals_cluster(),
            passthrough_cluster(),
        ]
    }

    fn listeners(&self) -> Vec<Value> {
        let mut listeners = Vec::new();
        for loopback in self.capture {
            let markers = on_demand::folder(self.agent_socket);
            listeners.push(capturing_listener(*loopback, &markers));
        }
        listeners.push(ready_listener(self.ready_socket));
        listeners
    }
}

/// Makes Envoy fetch its clusters and listeners through the agent, over one delta xDS stream.
fn dynamic_resources() -> Value {
    // By default Envoy waits for up to 30 seconds before it reconnects, which would delay changes.
    let retry = json!({"retry_back_off": {"base_interval": "0.25s", "max_interval": "2s"}});
    let agent = json!({"envoy_grpc": {"cluster_name": AGENT_CLUSTER, "retry_policy": retry}});

    json!({
        "ads_config": {
            "api_type": "DELTA_GRPC",
            "transport_api_version": "V3",
            "grpc_services": [agent],
            // Envoy's description of itself is large, and by default every request repeats it.
            "set_node_on_first_message_only": true,
        },
        "cds_config": ads(),
        "lds_config": ads(),
    })
}

fn runtime_settings() -> Value {
    json!({
        // The operator bounds the regular expressions of routes, so that Envoy refuses none.
        "re2.max_program_size.error_level": 1 << 20,
        // This bounds what Envoy buffers of the response to a call that the native filter makes. It
        // must have room for the largest part of an aggregate.
        "http.async_response_buffer_limit": 2 * aggregate::MAX_PART_BYTES,
        // By default Envoy closes a connection on which most calls are cancelled. Connections are
        // shared, so that would end the calls of every other client too.
        "overload.premature_reset_total_stream_count": u32::MAX,
    })
}

/// Adds the `@type` that tells Envoy which extension `config` is for. `type_name` is what follows
/// `envoy.extensions.` in the name of the protobuf message.
pub(super) fn typed(type_name: &str, mut config: Value) -> Value {
    if let Some(members) = config.as_object_mut() {
        let type_url = format!("type.googleapis.com/envoy.extensions.{type_name}");
        members.insert("@type".into(), type_url.into());
    }
    config
}

/// The JSON form of [`super::proto::ads`]. Envoy waits for the resource with no time limit.
fn ads() -> Value {
    json!({"ads": {}, "resource_api_version": "V3", "initial_fetch_timeout": "0s"})
}

fn socket_address(address: SocketAddr) -> Value {
    json!({"socket_address": {"address": address.ip(), "port_value": address.port()}})
}

fn unix_socket(path: &Path) -> Value {
    json!({"pipe": {"path": path.to_string_lossy()}})
}

fn http1() -> Value {
    // By default Envoy drops HTTP/1 trailers.
    json!({"http_protocol_options": {"enable_trailers": true}})
}

fn http2() -> Value {
    json!({"http2_protocol_options": {
        "initial_stream_window_size": STREAM_WINDOW,
        "initial_connection_window_size": CONNECTION_WINDOW,
        // By default one malformed message closes the whole connection.
        "override_stream_error_on_invalid_http_message": true,
    }})
}

/// A cluster that leads to one of the agent's Unix sockets.
fn agent_cluster(name: &str, socket: &Path, protocol: Value) -> Value {
    // The agent relays the application's responses, which may exceed Envoy's default limits.
    let header_limits = json!({
        "max_headers_count": HeaderLimits::PROXY.lines,
        "max_response_headers_kb": HeaderLimits::PROXY.kib,
    });
    let options = typed(
        "upstreams.http.v3.HttpProtocolOptions",
        json!({"explicit_http_config": protocol, "common_http_protocol_options": header_limits}),
    );

    let mut cluster = static_cluster(name, unix_socket(socket));
    cluster["typed_extension_protocol_options"] =
        json!({"envoy.extensions.upstreams.http.v3.HttpProtocolOptions": options});
    cluster
}

fn refusals_cluster() -> Value {
    let listener = json!({"envoy_internal_address": {"server_listener_name": REFUSALS}});
    static_cluster(REFUSALS, listener)
}

/// A cluster with one endpoint.
fn static_cluster(name: &str, address: Value) -> Value {
    // Envoy's default for each of these is 1,024. An overflow would look as if the store behind the
    // agent had failed, so a flood of requests could get past a limit that fails open.
    let unlimited = json!({
        "max_connections": u32::MAX,
        "max_requests": u32::MAX,
        "max_pending_requests": u32::MAX,
    });

    json!({
        "name": name,
        "circuit_breakers": {"thresholds": [unlimited]},
        "load_assignment": {
            "cluster_name": name,
            "endpoints": [{"lb_endpoints": [{"endpoint": {"address": address}}]}],
        },
    })
}

/// Sends a captured connection on to its original destination.
fn passthrough_cluster() -> Value {
    // Envoy's default would limit the pod to 1,024 connections that leave the mesh.
    let unlimited = json!({"max_connections": u32::MAX, "max_pending_requests": u32::MAX});
    // Requests come this way only for a moment, after the last route on a Service is removed.
    let as_received = json!({"http_protocol_options": {}, "http2_protocol_options": {}});
    let options = typed(
        "upstreams.http.v3.HttpProtocolOptions",
        json!({"use_downstream_protocol_config": as_received}),
    );

    json!({
        "name": PASSTHROUGH,
        "type": "ORIGINAL_DST",
        "lb_policy": "CLUSTER_PROVIDED",
        // This is twice Envoy's default, because the destination may be far outside the cluster.
        "connect_timeout": "10s",
        "circuit_breakers": {"thresholds": [unlimited]},
        // These connections have no idle timeout, so only keepalive notices a vanished peer.
        "upstream_connection_options": {"tcp_keepalive": {"keepalive_time": 60}},
        "typed_extension_protocol_options":
            {"envoy.extensions.upstreams.http.v3.HttpProtocolOptions": options},
    })
}

/// Answers the agent's readiness checks, once the operator has sent the listener's route table.
fn ready_listener(socket: &Path) -> Value {
    let native_filter = typed(
        "filters.http.dynamic_modules.v3.DynamicModuleFilter",
        json!({"dynamic_module_config": native_module(), "filter_name": FILTER}),
    );
    let router = typed("filters.http.router.v3.Router", json!({}));
    let manager = typed(
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        json!({
            "stat_prefix": READY_TABLE,
            "rds": {"route_config_name": READY_TABLE, "config_source": ads()},
            "http_filters": [
                {"name": FILTER, "typed_config": native_filter},
                {"name": "router", "typed_config": router},
            ],
        }),
    );

    json!({
        "name": READY_TABLE,
        "address": unix_socket(socket),
        // A proxy that sheds load is still ready, and that is when its metrics are needed most.
        "bypass_overload_manager": true,
        "filter_chains": [{"filters": [{"name": "http", "typed_config": manager}]}],
    })
}

/// Takes the pod's outbound connections, and hands each to the listener for its destination.
///
/// If there is no such listener, a connection to a `Strict` service is refused, and any other
/// connection is passed through unchanged.
fn capturing_listener(loopback: IpAddr, markers: &Path) -> Value {
    let original_destination = typed("filters.listener.original_dst.v3.OriginalDst", json!({}));
    // This filter marks a connection to a `Strict` service, by setting its transport protocol.
    let native_filter = typed(
        "filters.listener.dynamic_modules.v3.DynamicModuleListenerFilter",
        json!({
            "dynamic_module_config": native_module(),
            "filter_name": OUTBOUND_FILTER,
            "filter_config": filter_config(&json!(markers.to_string_lossy())),
        }),
    );
    let prefix_length = if loopback.is_ipv4() { 32 } else { 128 };
    let own_address = json!({"address_prefix": loopback, "prefix_len": prefix_length});

    json!({
        "name": format!("capture/{loopback}"),
        "address": socket_address(SocketAddr::new(loopback, OUTBOUND_PORT)),
        "use_original_dst": true,
        "listener_filters": [
            {"name": "original-destination", "typed_config": original_destination},
            {"name": FILTER, "typed_config": native_filter},
        ],
        // A chain with no filters closes the connection.
        "filter_chains": [
            // A connection to this listener's own address would loop if it were passed through.
            {"filter_chain_match": {"prefix_ranges": [own_address]}},
            {
                "filter_chain_match": {"transport_protocol": STRICT_TCP},
                // Envoy requires a last filter, which a closed connection never reaches.
                "filters": [counter(&Counted::Refused { close: true }), tcp_proxy(REFUSALS)],
            },
            {
                "filter_chain_match": {"transport_protocol": STRICT_HTTP},
                "filters": [counter(&Counted::Refused { close: false }), tcp_proxy(REFUSALS)],
            },
        ],
        "default_filter_chain": {"filters": [tcp_proxy(PASSTHROUGH)]},
    })
}

/// The JSON form of [`super::route::json_config`].
fn filter_config(config: &Value) -> Value {
    json!({
        "@type": "type.googleapis.com/google.protobuf.StringValue",
        "value": config.to_string(),
    })
}

fn counter(counted: &Counted) -> Value {
    let filter = typed(
        "filters.network.dynamic_modules.v3.DynamicModuleNetworkFilter",
        json!({
            "dynamic_module_config": native_module(),
            "filter_name": COUNTING_FILTER,
            "filter_config": filter_config(&json!(counted)),
        }),
    );
    json!({"name": COUNTING_FILTER, "typed_config": filter})
}

fn tcp_proxy(cluster: &str) -> Value {
    // By default Envoy closes a connection that has been idle for an hour.
    let proxy = typed(
        "filters.network.tcp_proxy.v3.TcpProxy",
        json!({"stat_prefix": cluster, "cluster": cluster, "idle_timeout": "0s"}),
    );
    json!({"name": "tcp", "typed_config": proxy})
}

/// The JSON form of [`super::route::native_module`].
fn native_module() -> Value {
    json!({"name": FILTER, "do_not_close": true})
}

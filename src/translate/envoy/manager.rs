//! Envoy's HTTP connection manager, for each kind of listener that serves HTTP.

use std::time::Duration;

use bowline_filter::upgrade::ANY_PROTOCOL;
use bowline_filter::{DIRECT_FILTER, DOOR_FILTER, FRONTEND_FILTER, TRACED};
use envoy_types::pb::envoy::extensions::filters::http::dynamic_modules::v3::DynamicModuleFilter;
use envoy_types::pb::envoy::extensions::filters::http::router::v3::Router;
use envoy_types::pb::envoy::extensions::filters::network::http_connection_manager::v3::http_connection_manager::{
    PathWithEscapedSlashesAction, RouteSpecifier, ServerHeaderTransformation, UpgradeConfig,
};
use envoy_types::pb::envoy::extensions::filters::network::http_connection_manager::v3::{
    HttpConnectionManager, HttpFilter, Rds, http_filter,
};
use envoy_types::pb::envoy::extensions::http::early_header_mutation::dynamic_modules::v3::DynamicModuleEarlyHeaderMutation;
use envoy_types::pb::google::protobuf::{Any, StringValue};

use super::codec::{self, HeaderLimits};
use super::dialect::{self, Dialect};
use super::proto::{self, FOREVER, any, core, duration, flag, number};
use super::{grpc_json, local_reply, route, telemetry};
use crate::model::{DEFAULT_IDLE_TIMEOUT, Telemetry};

/// How long a gateway's client may take to send the headers of a request.
const EDGE_HEADERS_TIMEOUT: Duration = Duration::from_secs(10);

/// The place of an HTTP listener on a request's way from the client to the application.
#[derive(Clone, Copy, PartialEq)]
pub enum Hop {
    /// In a service's own sidecar, in front of the application.
    Inbound,
    /// In a caller's sidecar, for calls to a service's address.
    Outbound,
    /// In a caller's sidecar, for calls to the address of one pod.
    OnePod,
    /// An internal listener for the calls that a fallback, a route or `DevProxy` sends to a service.
    ServiceListener,
    /// Like `ServiceListener`, for calls from `DevProxy` that follow the routes on a Service.
    DevFrontend,
    /// An internal listener that a gateway's routes lead to. It applies a service's guards.
    GuardedListener {
        /// Whether the port is HTTP/2, so that the listener may turn requests into gRPC.
        may_transcode: bool,
    },
    /// In a sidecar of `bowline dev`, as the application's HTTP proxy.
    DevProxy,
    /// In a gateway, facing clients that are not trusted.
    Edge {
        /// How many proxies in front of the gateway are trusted to report on the client.
        trusted_hops: u8,
    },
}

impl Hop {
    /// Whether requests come from another listener in the same Envoy.
    pub fn is_internal(self) -> bool {
        matches!(
            self,
            Self::ServiceListener | Self::DevFrontend | Self::GuardedListener { .. }
        )
    }

    pub fn is_edge(self) -> bool {
        matches!(self, Self::Edge { .. })
    }

    fn may_transcode(self) -> bool {
        match self {
            Self::GuardedListener { may_transcode } => may_transcode,
            _ => false,
        }
    }

    fn header_limits(self) -> HeaderLimits {
        match self {
            Self::Edge { .. } => HeaderLimits::EDGE,
            Self::Outbound | Self::OnePod | Self::DevProxy => HeaderLimits::APPLICATION,
            Self::Inbound
            | Self::ServiceListener
            | Self::DevFrontend
            | Self::GuardedListener { .. } => HeaderLimits::PROXY,
        }
    }
}

/// The connection manager for a listener that serves the named route table.
pub fn build(
    dialect: Dialect,
    telemetry: &Telemetry,
    table: &str,
    hop: Hop,
) -> HttpConnectionManager {
    let mut manager = base_manager(table, hop);

    manager.access_log = Vec::from_iter(telemetry::access_log(dialect, telemetry, hop));
    manager.tracing = telemetry::tracing(telemetry, hop);
    let is_traced = manager.tracing.is_some();
    manager.http_filters = http_filters(hop, is_traced && dialect == Dialect::Current);
    // By default Envoy adds an `x-request-id` to every request. Inside the mesh only tracing needs
    // one, because Envoy samples by that ID.
    manager.generate_request_id = flag(hop.is_edge() || is_traced);

    if let Hop::Edge { trusted_hops } = hop {
        configure_edge(&mut manager, trusted_hops);
    }

    match dialect {
        Dialect::First => dialect::first_release_manager(manager, hop),
        Dialect::Current => manager,
    }
}

/// The settings that let a message pass through unchanged.
fn base_manager(table: &str, hop: Hop) -> HttpConnectionManager {
    let header_limits = hop.header_limits();
    let rds = Rds {
        config_source: proto::ads(),
        route_config_name: table.into(),
    };

    HttpConnectionManager {
        stat_prefix: table.into(),
        route_specifier: Some(RouteSpecifier::Rds(rds)),
        early_header_mutation_extensions: vec![early_header_filter()],
        upgrade_configs: allowed_upgrades(hop),
        http_protocol_options: Some(codec::http1_server()),
        http2_protocol_options: Some(codec::mesh_http2_server(header_limits)),
        max_request_headers_kb: number(header_limits.kib),
        common_http_protocol_options: Some(core::HttpProtocolOptions {
            max_headers_count: number(header_limits.lines),
            ..Default::default()
        }),
        // The application gets the path as it was sent. The native filter normalises the path for
        // routes and guards.
        normalize_path: flag(false),
        path_with_escaped_slashes_action: PathWithEscapedSlashesAction::KeepUnchanged.into(),
        // By default Envoy answers `Expect: 100-continue` itself. The application should decide
        // whether it wants the body, but a gRPC server would never answer.
        proxy_100_continue: !hop.may_transcode(),
        local_reply_config: Some(local_reply::config(hop)),
        // By default Envoy replaces the application's `Server` header with its own.
        server_header_transformation: ServerHeaderTransformation::PassThrough.into(),
        use_remote_address: flag(false),
        // A gateway's native filter appends to `X-Forwarded-For` instead. Envoy would put the
        // machine's own address in place of a loopback client's.
        skip_xff_append: true,
        // By default Envoy resets a stream that has been idle for 5 minutes. Inside the mesh, that
        // is for the applications to decide.
        stream_idle_timeout: duration(FOREVER),
        ..Default::default()
    }
}

/// Changes the settings that differ in a gateway, whose clients are not trusted.
fn configure_edge(manager: &mut HttpConnectionManager, trusted_hops: u8) {
    manager.http2_protocol_options = Some(codec::edge_http2());

    // By default Envoy believes what a client says about itself in `X-Forwarded-For`.
    manager.use_remote_address = flag(true);
    // If any hop is trusted, Envoy keeps the `X-Forwarded-Proto` that it receives.
    manager.xff_num_trusted_hops = trusted_hops.into();

    // With the ID in the response, a client's request can be found in the access log.
    manager.always_set_request_id_in_response = true;

    // Slow and idle clients must not hold on to a gateway's resources. By default Envoy has no
    // separate timeout for headers, and keeps an idle connection for an hour.
    manager.request_headers_timeout = duration(EDGE_HEADERS_TIMEOUT);
    manager.stream_idle_timeout = duration(DEFAULT_IDLE_TIMEOUT);
    let connection = manager.common_http_protocol_options.get_or_insert_default();
    connection.idle_timeout = duration(DEFAULT_IDLE_TIMEOUT);
}

/// Envoy refuses an upgrade to a protocol that is not listed. The native filter renames every
/// protocol except WebSocket to `ANY_PROTOCOL`, to get it past that check.
fn allowed_upgrades(hop: Hop) -> Vec<UpgradeConfig> {
    let mut upgrades = vec![upgrade("websocket"), upgrade(ANY_PROTOCOL)];
    if hop == Hop::DevProxy {
        upgrades.push(upgrade("CONNECT"));
    }
    upgrades
}

fn upgrade(protocol: &str) -> UpgradeConfig {
    UpgradeConfig {
        upgrade_type: protocol.into(),
        ..Default::default()
    }
}

/// Lets the native filter see a request's headers before Envoy checks and changes them.
fn early_header_filter() -> core::TypedExtensionConfig {
    let config = DynamicModuleEarlyHeaderMutation {
        dynamic_module_config: route::native_module(),
        ..Default::default()
    };
    core::TypedExtensionConfig {
        name: route::FILTER.into(),
        typed_config: Some(any(config)),
    }
}

pub fn http_filter(name: &str, config: Any) -> HttpFilter {
    HttpFilter {
        name: name.into(),
        config_type: Some(http_filter::ConfigType::TypedConfig(config)),
        ..Default::default()
    }
}

fn http_filters(hop: Hop, is_traced: bool) -> Vec<HttpFilter> {
    let mut filters = vec![native_filter(hop, is_traced)];
    if matches!(hop, Hop::GuardedListener { .. }) {
        filters.extend(grpc_json::disabled_filters());
    }
    filters.push(router());
    filters
}

fn native_filter(hop: Hop, is_traced: bool) -> HttpFilter {
    // The name tells the filter which kind of listener it runs in.
    let filter_name = match hop {
        Hop::OnePod => DIRECT_FILTER,
        Hop::DevFrontend => FRONTEND_FILTER,
        Hop::ServiceListener | Hop::GuardedListener { .. } => DOOR_FILTER,
        Hop::Inbound | Hop::Outbound | Hop::DevProxy | Hop::Edge { .. } => route::FILTER,
    };

    let mut config = DynamicModuleFilter {
        dynamic_module_config: route::native_module(),
        filter_name: filter_name.into(),
        ..Default::default()
    };
    if is_traced {
        let traced = StringValue {
            value: TRACED.into(),
        };
        config.filter_config = Some(any(traced));
    }
    http_filter(route::FILTER, any(config))
}

fn router() -> HttpFilter {
    let config = Router {
        // By default Envoy adds `x-envoy-*` headers to requests and responses.
        suppress_envoy_headers: true,
        // The native filter counts requests itself, so Envoy's counters by status are not needed.
        dynamic_stats: flag(false),
        ..Default::default()
    };
    http_filter("router", any(config))
}

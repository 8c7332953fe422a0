//! Clusters and their endpoints.

use std::collections::HashMap;
use std::time::Duration;

use envoy_types::pb::envoy::config::cluster::v3::cluster::common_lb_config::LocalityConfigSpecifier;
use envoy_types::pb::envoy::config::cluster::v3::cluster::{
    ClusterDiscoveryType, CommonLbConfig, DiscoveryType, EdsClusterConfig, LbConfig, LbPolicy, OriginalDstLbConfig,
    TransportSocketMatch,
};
use envoy_types::pb::envoy::config::cluster::v3::{
    CircuitBreakers, Cluster, OutlierDetection, UpstreamConnectionOptions, circuit_breakers::Thresholds,
    circuit_breakers::thresholds::RetryBudget,
};
use envoy_types::pb::envoy::config::endpoint::v3::{
    self as endpoint, ClusterLoadAssignment, LbEndpoint, LocalityLbEndpoints, lb_endpoint::HostIdentifier,
};
use envoy_types::pb::envoy::extensions::upstreams::http::v3::HttpProtocolOptions;
use envoy_types::pb::envoy::extensions::upstreams::http::v3::http_protocol_options::{
    ExplicitHttpConfig, UpstreamProtocolOptions, explicit_http_config::ProtocolConfig,
};
use envoy_types::pb::envoy::r#type::v3::Percent;
use envoy_types::pb::google::protobuf::{Struct, Value, value};
use prost::{Message, Name};

use super::proto::{self, any, core, duration, number};
use super::{Kind, Resource, Stage, names, tls};
use crate::model::policy::ONE_POD;
use crate::model::{
    Balancing, Collector, Ejection, Endpoint, MESH_SOCKET_PRIORITY, Port, Protocol, Server, Service, TUNNEL_PORT,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// Below the keep-alive of common HTTP/1 servers, so that they do not close a connection under a request.
const APPLICATION_IDLE_TIMEOUT: Duration = Duration::from_millis(1500);
/// How often Envoy looks for ejected replicas whose time is up.
const EJECTION_SWEEP: Duration = Duration::from_secs(1);
const SOL_SOCKET: i64 = 1;
const SO_PRIORITY: i64 = 12;

/// The replicas of one subset of a service.
pub fn replicas(service: &Service, port: &Port, subset: &str) -> Resource {
    let server = &service.server;
    let resilience = Some(service.resilience_of(subset)).filter(|_| port.protocol != Protocol::Tcp);
    let ejection = resilience.and_then(|it| it.ejection.as_ref());
    let policy = match service.balancing {
        Balancing::LeastRequest => LbPolicy::LeastRequest,
        Balancing::RoundRobin => LbPolicy::RoundRobin,
        Balancing::Random => LbPolicy::Random,
        Balancing::ConsistentHash { .. } => LbPolicy::RingHash,
    };
    let bare_pods = server.guard.permissive.then(|| TransportSocketMatch {
        name: "plaintext".into(),
        r#match: Some(plaintext_mark()),
        transport_socket: Some(tls::plaintext()),
    });
    encode(&Cluster {
        eds_cluster_config: Some(EdsClusterConfig { eds_config: proto::ads(), ..Default::default() }),
        lb_policy: policy.into(),
        transport_socket_matches: bare_pods.into_iter().collect(),
        circuit_breakers: thresholds(resilience.and_then(|it| it.retry.budget_percent)),
        outlier_detection: ejection.map(outlier_detection),
        common_lb_config: Some(CommonLbConfig {
            // With half of the replicas out, Envoy would by default go back to calling all of them.
            healthy_panic_threshold: ejection.map(|_| Percent { value: 0.0 }),
            locality_config_specifier: (service.canaries.contains_key(subset))
                .then(|| LocalityConfigSpecifier::LocalityWeightedLbConfig(Default::default())),
            ..Default::default()
        }),
        ..meshed(&names::subset(&server.key, port.number, subset), DiscoveryType::Eds, server, port)
    })
}

fn outlier_detection(ejection: &Ejection) -> OutlierDetection {
    OutlierDetection {
        consecutive_5xx: number(ejection.consecutive_failures),
        interval: duration(EJECTION_SWEEP),
        base_ejection_time: duration(ejection.duration),
        max_ejection_time: duration(ejection.duration),
        max_ejection_percent: number(ejection.max_percent),
        enforcing_success_rate: number(0u32),
        ..Default::default()
    }
}

/// The one replica that a captured connection was addressed to.
pub fn one_pod(server: &Server, port: &Port) -> Resource {
    let tunnel = OriginalDstLbConfig { upstream_port_override: number(TUNNEL_PORT), ..Default::default() };
    encode(&Cluster {
        lb_policy: LbPolicy::ClusterProvided.into(),
        lb_config: (port.protocol == Protocol::Tcp).then_some(LbConfig::OriginalDstLbConfig(tunnel)),
        ..meshed(&names::subset(&server.key, port.number, ONE_POD), DiscoveryType::OriginalDst, server, port)
    })
}

pub fn application(name: &str, address: std::net::SocketAddr, protocol: Protocol) -> Resource {
    encode(&fixed(name, proto::address(address), protocol, application_idle_timeout(protocol)))
}

/// A Service outside the mesh.
pub fn plain(name: &str, protocol: Protocol) -> Resource {
    encode(&Cluster {
        eds_cluster_config: Some(EdsClusterConfig { eds_config: proto::ads(), ..Default::default() }),
        lb_policy: LbPolicy::LeastRequest.into(),
        ..base(name, DiscoveryType::Eds, protocol, application_idle_timeout(protocol))
    })
}

fn application_idle_timeout(protocol: Protocol) -> Option<Duration> {
    (protocol == Protocol::Http1).then_some(APPLICATION_IDLE_TIMEOUT)
}

/// A name that does not resolve holds nothing up.
pub fn collector(Collector { host, port }: &Collector) -> Resource {
    encode(&Cluster {
        cluster_discovery_type: Some(ClusterDiscoveryType::Type(DiscoveryType::StrictDns.into())),
        wait_for_warm_on_init: proto::flag(false),
        ..fixed(names::COLLECTOR, proto::host_and_port(host.clone(), *port), Protocol::Http2, None)
    })
}

/// Leads to the internal listener of the same name.
pub fn door(name: &str) -> Resource {
    let listener = core::envoy_internal_address::AddressNameSpecifier::ServerListenerName(name.into());
    let internal = core::EnvoyInternalAddress { address_name_specifier: Some(listener), ..Default::default() };
    let address = core::Address { address: Some(core::address::Address::EnvoyInternalAddress(internal)) };
    encode(&fixed(name, Some(address), Protocol::Http2, None))
}

/// A canary is a locality with a weight. Envoy gives the share of an empty locality to the other.
pub fn endpoints(cluster: &str, endpoints: &[Endpoint], canary_percent: Option<u32>) -> Resource {
    let host = |endpoint: &Endpoint| LbEndpoint {
        metadata: endpoint.plaintext.then(|| core::Metadata {
            filter_metadata: [("envoy.transport_socket_match".into(), plaintext_mark())].into(),
            ..Default::default()
        }),
        ..host(proto::address(endpoint.address))
    };
    let canary_percent = canary_percent.filter(|_| endpoints.iter().any(|it| it.canary)).unwrap_or(0);
    let shares = [("stable", false, 100 - canary_percent), ("canary", true, canary_percent)];
    let localities =
        shares.into_iter().filter(|(.., percent)| *percent > 0).map(|(name, canary, percent)| LocalityLbEndpoints {
            locality: Some(core::Locality { sub_zone: name.into(), ..Default::default() }),
            load_balancing_weight: number(percent),
            lb_endpoints: endpoints.iter().filter(|it| it.canary == canary).map(host).collect(),
            ..Default::default()
        });
    let assignment =
        ClusterLoadAssignment { cluster_name: cluster.into(), endpoints: localities.collect(), ..Default::default() };
    Resource::new(Kind::Endpoints, Stage::Upstream, cluster, assignment.encode_to_vec())
}

fn encode(cluster: &Cluster) -> Resource {
    Resource::new(Kind::Cluster, Stage::Upstream, &cluster.name, cluster.encode_to_vec())
}

fn thresholds(retry_budget_percent: Option<u32>) -> Option<CircuitBreakers> {
    // Envoy's default of 1024 would be a bulkhead that nobody asked for.
    let unlimited = number(u32::MAX);
    let budget =
        |percent: u32| RetryBudget { budget_percent: Some(Percent { value: percent.into() }), ..Default::default() };
    let thresholds = Thresholds {
        max_connections: unlimited,
        max_pending_requests: unlimited,
        max_requests: unlimited,
        max_retries: unlimited,
        retry_budget: retry_budget_percent.map(budget),
        ..Default::default()
    };
    Some(CircuitBreakers { thresholds: vec![thresholds], ..Default::default() })
}

fn base(name: &str, discovery: DiscoveryType, protocol: Protocol, idle_timeout: Option<Duration>) -> Cluster {
    let http = match protocol {
        Protocol::Http1 => Some(ProtocolConfig::HttpProtocolOptions(Default::default())),
        Protocol::Http2 => Some(ProtocolConfig::Http2ProtocolOptions(proto::http2())),
        Protocol::Tcp => None,
    };
    let options = http.map(|config| HttpProtocolOptions {
        common_http_protocol_options: idle_timeout
            .map(|timeout| core::HttpProtocolOptions { idle_timeout: duration(timeout), ..Default::default() }),
        upstream_protocol_options: Some(UpstreamProtocolOptions::ExplicitHttpConfig(ExplicitHttpConfig {
            protocol_config: Some(config),
        })),
        ..Default::default()
    });
    Cluster {
        name: name.into(),
        cluster_discovery_type: Some(ClusterDiscoveryType::Type(discovery.into())),
        connect_timeout: duration(CONNECT_TIMEOUT),
        circuit_breakers: thresholds(None),
        typed_extension_protocol_options: HashMap::from_iter(
            options.map(|it| (HttpProtocolOptions::full_name(), any(it))),
        ),
        ..Default::default()
    }
}

fn meshed(name: &str, discovery: DiscoveryType, server: &Server, port: &Port) -> Cluster {
    // Sidecars multiplex over HTTP/2, but a Permissive service may have pods without one.
    let protocol =
        if port.protocol == Protocol::Http1 && !server.guard.permissive { Protocol::Http2 } else { port.protocol };
    let priority = core::SocketOption {
        level: SOL_SOCKET,
        name: SO_PRIORITY,
        value: Some(core::socket_option::Value::IntValue(MESH_SOCKET_PRIORITY.into())),
        ..Default::default()
    };
    Cluster {
        transport_socket: Some(tls::client(
            names::server_name(&server.key, port.number),
            server.identity.as_deref().unwrap_or("spiffe://suspended"),
        )),
        upstream_bind_config: Some(core::BindConfig { socket_options: vec![priority], ..Default::default() }),
        upstream_connection_options: Some(UpstreamConnectionOptions {
            tcp_keepalive: proto::keepalive(),
            ..Default::default()
        }),
        ..base(name, discovery, protocol, None)
    }
}

fn fixed(name: &str, address: Option<core::Address>, protocol: Protocol, idle_timeout: Option<Duration>) -> Cluster {
    let endpoints = vec![LocalityLbEndpoints { lb_endpoints: vec![host(address)], ..Default::default() }];
    let load_assignment = Some(ClusterLoadAssignment { cluster_name: name.into(), endpoints, ..Default::default() });
    Cluster { load_assignment, ..base(name, DiscoveryType::Static, protocol, idle_timeout) }
}

fn host(address: Option<core::Address>) -> LbEndpoint {
    let endpoint = endpoint::Endpoint { address, ..Default::default() };
    LbEndpoint { host_identifier: Some(HostIdentifier::Endpoint(endpoint)), ..Default::default() }
}

fn plaintext_mark() -> Struct {
    Struct { fields: [("plaintext".into(), Value { kind: Some(value::Kind::BoolValue(true)) })].into() }
}

//! The names by which Envoy's resources refer to each other.
//!
//! Two prefixes need explaining. Both name internal listeners, which have no socket and are reached
//! only through a cluster of the same name in the same Envoy.
//!
//! - `door/…` is a *service listener*. It calls one port of a service, with that service's own
//!   timeouts, retries and versions. A request goes through it if it falls back to the service, if
//!   a route on a Service sends it there, or if it comes from the HTTP proxy of `bowline dev`.
//! - `gate/…` is a *guarded listener*, which only gateways have. It does the same, but first
//!   applies the service's guards, such as authentication and CORS. A gateway's routes lead to it,
//!   so no route can skip the guards.
//!
//! The prefixes must not change. Envoy would take a renamed listener for a new one, and would close
//! the connections of the old one.

use std::net::SocketAddr;

use crate::model::{Key, Protocol, Site, Stream};

/// The listener that answers readiness checks, and its route table.
pub const READY_TABLE: &str = "ready";
/// The cluster that leads to the OpenTelemetry collector.
pub const COLLECTOR: &str = "collector";
/// The cluster that sends a captured connection on to its original destination.
pub const PASSTHROUGH: &str = "passthrough";
/// The list of a pod's ports on which a connection may be either TLS or plaintext.
pub const INSPECTED_PORTS: &str = "inspected-ports";
/// The internal listener that refuses the calls which `spec.allow` does not admit. Its route table
/// and the cluster that leads to it have the same name.
pub const REFUSALS: &str = "refusals";
/// No cluster has this name. It stands for a backend that does not resolve.
pub const NO_CLUSTER: &str = "invalid";
/// The name in Envoy's statistics of all listeners of a gateway that have TCP or TLS routes.
pub const STREAM_LISTENERS: &str = "streams";

/// The route table that callers use for one port of a service.
pub fn outbound(service: &Key, port: u16) -> String {
    format!("out/{service}/{port}")
}

/// The cluster that callers use for a subset of a service's pods, such as one version.
pub fn subset(service: &Key, port: u16, subset: &str) -> String {
    format!("{}/{subset}", outbound(service, port))
}

/// The [`outbound`] name of the port that a [`subset`] belongs to.
pub fn port_of_subset(cluster: &str) -> Option<&str> {
    let (port, _subset) = cluster.rsplit_once('/')?;
    cluster.starts_with("out/").then_some(port)
}

/// The [`outbound`] name of the port that a [`service_listener`] calls.
pub fn port_of_service_listener(name: &str) -> Option<String> {
    let service_and_port = name.strip_prefix("door/")?;
    Some(format!("out/{service_and_port}"))
}

/// A port's route table, or its TCP access rules, in the service's own sidecars.
pub fn inbound(service: &Key, port: u16) -> String {
    format!("in/{service}/{port}")
}

/// The cluster that leads from a sidecar to the application in its pod.
pub fn application(service: &Key, port: u16) -> String {
    format!("app/{service}/{port}")
}

/// A port's service listener, and the cluster that leads to it.
pub fn service_listener(service: &Key, port: u16) -> String {
    format!("door/{service}/{port}")
}

/// A port's guarded listener, its route table and the cluster that leads to it. The native filter
/// needs the name too, so it is defined there.
pub fn guarded_listener(service: &Key, port: u16) -> String {
    crate::model::policy::gate_cluster(service, port)
}

/// A listener is named after its address. When the address passes to another service or pod, Envoy
/// then sees an update, and not a second listener on the same address.
pub fn listener(address: SocketAddr) -> String {
    address.to_string()
}

/// The cluster for one port of a Service outside the mesh.
pub fn plain(service: &Key, port: u16, protocol: Protocol) -> String {
    match protocol {
        Protocol::Tcp => format!("plain/{service}/{port}/tcp"),
        _ => format!("plain/{service}/{port}/{}", http_version(protocol)),
    }
}

/// The cluster that takes what a TLS listener has decrypted to a port with a BackendTLSPolicy.
pub fn reencrypted(service: &Key, port: u16) -> String {
    format!("plain/{service}/{port}/tls")
}

/// The SDS secret with the certificate that a gateway shows to a Service outside the mesh.
pub fn client_certificate(service: &Key) -> String {
    format!("plain/{service}/client")
}

/// The cluster by which sidecars reach a route's backend that has no MeshService.
pub fn backend(service: &Key, port: u16, protocol: Protocol) -> String {
    format!("backend/{service}/{port}/{}", http_version(protocol))
}

/// The route table for a port of a Service that has routes, and no MeshService.
pub fn frontend(service: &Key, port: u16) -> String {
    format!("frontend/{service}/{port}")
}

/// The short name of the HTTP version that is spoken on a port.
pub fn http_version(protocol: Protocol) -> &'static str {
    match protocol {
        Protocol::Http2 => "h2",
        Protocol::Http1 | Protocol::Tcp => "h1",
    }
}

/// A gateway's route table for an HTTP port, or for one listener of an HTTPS port.
pub fn site(gateway: &Key, site: &Site) -> String {
    let port = site.port;
    match &site.tls {
        Some(tls) => format!("gateway/{gateway}/{port}/{}", tls.listener),
        None => format!("gateway/{gateway}/{port}"),
    }
}

/// The filter that forwards the connections of one site of a TCP or TLS listener.
pub fn stream(gateway: &Key, site: &Site) -> String {
    let server_name = match &site.stream {
        Some(Stream::Tls(name)) => name,
        _ => "*",
    };
    format!("stream/{gateway}/{}/{server_name}", site.port)
}

/// The SDS secret with the roots that verify the clients on one port of a gateway.
pub fn client_roots(gateway: &Key, port: u16) -> String {
    format!("client-roots/{gateway}/{port}")
}

/// The SDS secret that holds one of the certificates of an HTTPS listener.
pub fn certificate(gateway: &Key, https_site: &Site, index: usize) -> String {
    format!("{}/{index}", site(gateway, https_site))
}

/// The TLS server name (SNI) that tells a sidecar which of its pod's services a caller wants.
pub fn server_name(service: &Key, port: u16) -> String {
    format!("{port}.{}.{}.bowline", service.name, service.namespace)
}

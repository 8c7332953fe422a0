//! The names by which resources refer to each other.

use std::net::SocketAddr;

use crate::model::Key;

pub const READY_TABLE: &str = "ready";
/// Connects to where a captured connection was going.
pub const PASSTHROUGH: &str = "passthrough";

/// A port's route table in callers. Its clusters are named this, a slash and their subset.
pub fn outbound(service: &Key, port: u16) -> String {
    format!("out/{service}/{port}")
}

pub fn subset(service: &Key, port: u16, subset: &str) -> String {
    format!("{}/{subset}", outbound(service, port))
}

/// A port's route table, or its TCP access rules, in the service's own sidecars.
pub fn inbound(service: &Key, port: u16) -> String {
    format!("in/{service}/{port}")
}

pub fn application(service: &Key, port: u16) -> String {
    format!("app/{service}/{port}")
}

/// A port's internal listener, and the cluster that leads to it.
pub fn door(service: &Key, port: u16) -> String {
    format!("door/{service}/{port}")
}

/// Listeners are named for their address, so that one which changes hands is an update and not a duplicate.
pub fn listener(address: SocketAddr) -> String {
    address.to_string()
}

pub fn gateway(gateway: &Key, port: u16) -> String {
    format!("gateway/{gateway}/{port}")
}

/// The TLS server name that tells a sidecar which of its pod's services a caller means.
pub fn server_name(service: &Key, port: u16) -> String {
    format!("{port}.{}.{}.bowline", service.name, service.namespace)
}

//! How the filter gets a service's configuration loaded when the service is first called.
//!
//! In a large mesh, the agent keeps most services from Envoy. It marks each of their addresses with
//! an empty file, so that a connection to any other address costs only one system call.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

/// The filter posts an address here as JSON. The agent answers 200 once Envoy has its listener.
pub const PATH: &str = "/v1/load";
/// Envoy itself closes a connection that a listener filter has held for 15 seconds.
pub const TIMEOUT_MS: u64 = 10_000;

/// The folder of the markers, which is beside the agent's socket.
pub fn folder(agent_socket: &Path) -> PathBuf {
    agent_socket.with_file_name("deferred")
}

pub fn marker(folder: &Path, address: SocketAddr) -> PathBuf {
    folder.join(address.to_string())
}

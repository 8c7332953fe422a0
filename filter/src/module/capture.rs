//! Sorts the connections that traffic capture redirects to the sidecar, by where they were going.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use super::abi::Socket;
use super::registry::Registry;
use crate::policy::StrictAddresses;
use crate::{STRICT_HTTP, STRICT_TCP, lock, on_demand};

static SHARDS: Registry<StrictAddresses> = Registry::new();

/// Keeps one shard of the addresses of `Strict` services loaded.
pub struct LoadedShard {
    _shard: Arc<Mutex<StrictAddresses>>,
}

impl LoadedShard {
    pub fn load(mut addresses: StrictAddresses) -> Self {
        // `strict_transport` does a binary search.
        addresses.http.sort_unstable();
        addresses.tcp.sort_unstable();

        let shard = SHARDS.get_or_create(addresses.shard.to_string());
        *lock(&shard) = addresses;
        Self { _shard: shard }
    }
}

#[derive(Clone)]
pub enum ConnectionSorter {
    /// Marks a connection to a `Strict` service. A marked connection is refused, unless a listener
    /// for that service takes it. If that listener is not loaded yet, the connection waits for it.
    Outbound { markers: Arc<Path> },
    /// Restores the real address of a connection to a port that takes both TLS and plaintext.
    ///
    /// Envoy waits for a connection's first bytes only once it has its real address. A list of
    /// ports in the listener itself would do the same, but changing that closes every connection.
    Inbound { inspected_ports: Arc<[u16]> },
}

/// What becomes of a connection.
pub enum Sorted {
    Proceed,
    /// Until the agent answers.
    Wait,
    Close,
}

impl ConnectionSorter {
    pub fn outbound(markers: PathBuf) -> Self {
        Self::Outbound {
            markers: markers.into(),
        }
    }

    pub fn inbound(inspected_ports: Vec<u16>) -> Self {
        Self::Inbound {
            inspected_ports: inspected_ports.into(),
        }
    }

    pub fn sort(&self, socket: &mut Socket) -> Sorted {
        let Some(destination) = socket.original_destination() else {
            return Sorted::Proceed;
        };

        match self {
            Self::Outbound { markers } => {
                let transport = SHARDS.find_map(|shard| strict_transport(shard, destination));
                if let Some(transport) = transport {
                    socket.set_transport_protocol(transport);
                }
                if on_demand::marker(markers, destination).exists() {
                    return ask_to_load(socket, destination);
                }
            }
            Self::Inbound { inspected_ports } => {
                if inspected_ports.contains(&destination.port()) {
                    socket.set_local_address(destination);
                }
            }
        }
        Sorted::Proceed
    }
}

/// Without its listener, the connection would be refused or would leave as plaintext.
fn ask_to_load(socket: &mut Socket, destination: SocketAddr) -> Sorted {
    if socket.ask_agent(on_demand::PATH, &destination, on_demand::TIMEOUT_MS) {
        Sorted::Wait
    } else {
        Sorted::Close
    }
}

fn strict_transport(shard: &StrictAddresses, destination: SocketAddr) -> Option<&'static str> {
    if shard.http.binary_search(&destination).is_ok() {
        Some(STRICT_HTTP)
    } else if shard.tcp.binary_search(&destination).is_ok() {
        Some(STRICT_TCP)
    } else {
        None
    }
}

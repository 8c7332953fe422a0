//! A request at a gateway's listener, where its client is found.

use super::abi::{Exchange, Side};
use crate::{CLIENT_IP_HEADER, EDGE_PATH_HEADER, Headers, client};

/// `gated`: the request goes on to a service's gate, and not to a plain Service.
pub fn annotate(exchange: &mut Exchange, trusted_hops: u8, gated: bool) {
    exchange.remove_reserved(Side::Request, &[]);
    if let Some(peer) = exchange.peer_ip() {
        let client = client::address(peer, &exchange.get("x-forwarded-for").unwrap_or_default(), trusted_hops);
        exchange.set(Side::Request, CLIENT_IP_HEADER, client.to_string().as_bytes());
    }
    if gated {
        let path = exchange.first(Side::Request, ":path").unwrap_or_default().to_vec();
        exchange.set(Side::Request, EDGE_PATH_HEADER, &path);
    }
}

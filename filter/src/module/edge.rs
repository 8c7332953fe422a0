//! A request at a gateway's listener, where its client is found and its trace begins.

use super::abi::{Exchange, Side};
use crate::{CLIENT_IP_HEADER, EDGE_PATH_HEADER, Headers, PATH_NOTE, client, path, trace};

pub fn annotate(exchange: &mut Exchange, trusted_hops: u8) {
    exchange.remove_reserved(Side::Request, &[]);
    if let Some(peer) = exchange.peer_ip() {
        let client = client::address(peer, &exchange.get("x-forwarded-for").unwrap_or_default(), trusted_hops);
        exchange.set(Side::Request, CLIENT_IP_HEADER, client.to_string().as_bytes());
    }
    let path = path::split_query(exchange.first(Side::Request, ":path").unwrap_or_default()).0.to_vec();
    exchange.set(Side::Request, EDGE_PATH_HEADER, &path);
    exchange.note(PATH_NOTE, &String::from_utf8_lossy(&path));
    if exchange.get(trace::HEADER).is_none_or(|header| trace::id(&header).is_none()) {
        exchange.set(Side::Request, trace::HEADER, trace::begin().as_bytes());
    }
}

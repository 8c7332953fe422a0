//! What a gateway's listener tells the door of a service, where the version is chosen and the limits apply.

use super::abi::{Exchange, Side};
use super::limits::{Admission, Limits};
use crate::path::Path;
use crate::reply::Problem;
use crate::{CLIENT_HEADER, Headers, client};

/// The path before any route rewrote it.
const PATH_HEADER: &str = "bowline-edge-path";
pub const HEADERS: [&str; 2] = [CLIENT_HEADER, PATH_HEADER];

pub fn annotate(exchange: &mut Exchange, trusted_hops: u8) {
    exchange.remove_reserved(Side::Request, &[]);
    if let Some(peer) = exchange.peer_ip() {
        let client = client::address(peer, &exchange.get("x-forwarded-for").unwrap_or_default(), trusted_hops);
        exchange.set(Side::Request, CLIENT_HEADER, client.to_string().as_bytes());
    }
    let path = exchange.first(Side::Request, ":path").unwrap_or_default().to_vec();
    exchange.set(Side::Request, PATH_HEADER, &path);
}

/// A request that did not come through a gateway's listener passes.
pub fn admit(exchange: &mut Exchange, limits: &Limits) -> Result<Admission, Problem> {
    let Some(path) = exchange.first(Side::Request, PATH_HEADER) else { return Ok(Admission::Granted(Vec::new())) };
    let admission = limits.admit(exchange, None, exchange.first(Side::Request, CLIENT_HEADER), &Path::new(path));
    exchange.remove(Side::Request, PATH_HEADER);
    admission
}

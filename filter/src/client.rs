//! Who the client of a gateway is.

use std::net::{IpAddr, SocketAddr};

/// Each trusted hop has appended its own peer to `X-Forwarded-For`. Whatever stands before that is the client's claim.
pub fn address(peer: IpAddr, forwarded_for: &[u8], trusted_hops: u8) -> IpAddr {
    let entry =
        trusted_hops.checked_sub(1).and_then(|index| forwarded_for.rsplit(|byte| *byte == b',').nth(index.into()));
    entry.and_then(parse).unwrap_or(peer)
}

/// With or without a port.
pub fn parse(text: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(text).ok()?.trim();
    let address: IpAddr = text.parse().or_else(|_| text.parse().map(|it: SocketAddr| it.ip())).ok()?;
    Some(address.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_trusted_hops_count() {
        let client = |list: &str, hops| address([10, 0, 0, 1].into(), list.as_bytes(), hops).to_string();
        let list = "x, ::ffff:192.0.2.1,[2001:DB8::1]:443";
        assert_eq!(
            [0, 1, 2, 3, 4].map(|hops| client(list, hops)),
            ["10.0.0.1", "2001:db8::1", "192.0.2.1", "10.0.0.1", "10.0.0.1"]
        );
        assert_eq!(client("", 1), "10.0.0.1");
    }
}

//! Measures what sidecars and gateways cost, on the test cluster. `docs/performance.md` describes
//! the method. Arguments choose among `sidecars`, `gateways`, `tcp` and `start`.
#![allow(clippy::unwrap_used, clippy::panic)]

mod gateways;
mod measure;
mod peers;
mod pods;
mod sidecars;

use bowline_test_support::node::node_pod;
use bowline_test_support::openssl::Openssl;
use bowline_test_support::space::{IDLE, Space, bare};

#[tokio::main]
async fn main() {
    let mut parts: Vec<String> = std::env::args().skip(1).collect();
    parts.retain(|word| word != "--bench");
    if parts.is_empty() {
        parts = ["sidecars", "gateways", "tcp", "start"]
            .map(String::from)
            .into();
    }

    let openssl = Openssl::default();
    openssl.server("DNS:bare").await;
    for part in parts {
        let space = Space::alone("bench").await;
        space
            .start(&[node_pod(), bare(pods::tools("outside", IDLE))])
            .await;
        match part.as_str() {
            "sidecars" => sidecars::http(&space, &openssl).await,
            "gateways" => gateways::run(&space, &openssl).await,
            "tcp" => sidecars::bulk_tcp(&space, &openssl).await,
            "start" => sidecars::start_time(&space).await,
            _ => panic!("{part} is not a part of this benchmark"),
        }

        // Its pods would otherwise still be stopping during the next part.
        space.run("delete gateways,pods --all").await;
    }
}

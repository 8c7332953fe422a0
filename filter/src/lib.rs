//! Bowline's native Envoy filter: access rules, a gateway's guards, API versions, rate limits,
//! circuit breakers, the response cache and request counts.
//!
//! The operator attaches a [`policy::Policy`] to each route table. The decisions are pure and live
//! in the top-level modules. The private `module` connects them to Envoy.

pub mod access;
pub mod addresses;
pub mod aggregate;
pub mod auth;
pub mod breaker;
pub mod bucket;
pub mod bulkhead;
pub mod cache;
pub mod client;
pub mod cors;
pub mod global;
pub mod guards;
pub mod idempotency;
pub mod limit;
pub mod loan;
pub mod media_type;
pub mod meter;
pub mod on_demand;
pub mod path;
pub mod policy;
pub mod reading;
pub mod reply;
pub mod sender;
pub mod trace;
pub mod upgrade;
pub mod version;

#[cfg(feature = "module")]
mod module;

use std::borrow::Cow;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// The prefixes of the headers that only a proxy may set. CGI-style servers read `_` as `-`, so
/// both spellings are reserved.
pub const RESERVED_PREFIXES: [&str; 3] = ["bowline-", "bowline_", "x-envoy-"];
/// Tells the application the SPIFFE ID of the verified caller.
pub const CALLER_HEADER: &str = "bowline-caller";
/// A pattern for all the headers in which a gateway describes its client. A sidecar accepts them
/// only from gateways.
pub const CLIENT_HEADERS: &str = "bowline-client*";
/// The client that a gateway authenticated.
pub const CLIENT_HEADER: &str = "bowline-client";
/// The client's address as a gateway sees it.
pub const CLIENT_IP_HEADER: &str = "bowline-client-ip";
/// The name of the API key that a gateway accepted.
pub const API_CLIENT_HEADER: &str = "bowline-client-key";
/// The first URI, the first DNS name and the subject of a client certificate that a gateway has
/// verified.
pub const CERTIFICATE_HEADERS: [&str; 3] = [
    "bowline-client-certificate-uri",
    "bowline-client-certificate-dns",
    "bowline-client-certificate-subject",
];
/// This prefix and a rate limit's name make the header that holds the claim which the limit counts
/// by.
pub const CLAIM_HEADER_PREFIX: &str = "bowline-client-claim-";
/// Tells the service's guarded listener the path before a gateway's route rewrote it, without the
/// query.
pub const EDGE_PATH_HEADER: &str = "bowline-edge-path";
/// Tells the service's guarded listener which rule of the gateway matched and, after a space, the
/// host before the rule rewrote it.
pub const EDGE_RULE_HEADER: &str = "bowline-edge-rule";
/// Marks a request as a part of an aggregate, so that it is never treated as an aggregate itself.
pub const PART_HEADER: &str = "bowline-part";
/// Tells Envoy's router which cluster the filter chose.
pub const CLUSTER_HEADER: &str = "bowline-cluster";
/// Holds the application's own gRPC code while a cluster that ejects replicas shows Envoy another.
pub const REAL_GRPC_CODE_HEADER: &str = "bowline-grpc-status";
/// Says why Bowline answered in the application's place.
pub const REASON_HEADER: &str = "bowline-reason";
/// Marks a failed request that never reached the application, so that the caller's proxy may send
/// it to another replica.
pub const UNDELIVERED_HEADER: &str = "bowline-undelivered";
/// Tells the service's sidecar and the application which version the caller's proxy chose.
pub const VERSION_HEADER: &str = "bowline-version";

/// The filter's name in a listener for one pod's address, where there is no version or replica left
/// to choose.
pub const DIRECT_FILTER: &str = "direct";
/// The filter's name in an internal listener (a service listener or a guarded listener), whose
/// requests have already passed this filter once.
pub const DOOR_FILTER: &str = "door";
/// The filter's name in an internal listener of `bowline dev` that follows the routes on a Service.
pub const FRONTEND_FILTER: &str = "frontend";
/// The filter's configuration in a filter chain that sends spans.
pub const TRACED: &str = "traced";
/// The name of the network filters whose only job is to hold the addresses of `Strict` services.
pub const ADDRESSES_FILTER: &str = "strict-addresses";
/// The name of the network filter that counts connections which have no certificate.
pub const COUNTING_FILTER: &str = "count";
/// The name of the listener filter that sorts a pod's outgoing connections.
pub const OUTBOUND_FILTER: &str = "outbound";
/// The transport protocol that [`OUTBOUND_FILTER`] reports for a connection to an HTTP port of a
/// `Strict` service.
pub const STRICT_HTTP: &str = "strict-http";
/// Like [`STRICT_HTTP`], for a TCP port.
pub const STRICT_TCP: &str = "strict-tcp";
/// The cluster that leads to the pod's own agent.
pub const AGENT_CLUSTER: &str = "agent";

/// The namespace in Envoy's dynamic metadata where the filter leaves notes for the access log.
pub const NOTES: &str = "bowline";
/// Holds the normal form of the path of a request at a gateway.
pub const PATH_NOTE: &str = "path";
/// Set if the routes on a Service apply to the request. They match on it, and no client can set it.
pub const ROUTED_NOTE: &str = "routed";
/// The key in Envoy's filter state that holds the address from a connection's PROXY header.
pub const PROXIED_PEER_KEY: &str = "bowline.proxied_peer";
/// Holds the ID of the request's trace.
pub const TRACE_NOTE: &str = "trace_id";
/// Set if the request failed or was refused, which its status alone may not show.
pub const NOTABLE_NOTE: &str = "notable";
/// Set if the filter answered with a stored error response, which has no [`REASON_HEADER`].
pub const STORED_NOTE: &str = "stored";

pub fn is_grpc(content_type: &[u8]) -> bool {
    content_type == b"application/grpc" || content_type.starts_with(b"application/grpc+")
}

/// Locks a mutex even if it is poisoned. A panic under the lock leaves some counts slightly wrong
/// at worst, which is no reason to fail every later request.
pub fn lock<T>(state: &Mutex<T>) -> MutexGuard<'_, T> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Read access to a request's headers.
pub trait Headers {
    /// The value of the header with this lower-case name. Several lines are joined with commas.
    fn get(&self, name: &str) -> Option<Cow<'_, [u8]>>;

    /// The first line of the header, which is what most applications act on.
    fn first_line(&self, name: &str) -> Option<Cow<'_, [u8]>> {
        self.get(name)
    }
}

struct NoHeaders;

impl Headers for NoHeaders {
    fn get(&self, _: &str) -> Option<Cow<'_, [u8]>> {
        None
    }
}

#[cfg(test)]
impl<const N: usize> Headers for [(&str, &str); N] {
    fn get(&self, name: &str) -> Option<Cow<'_, [u8]>> {
        let (_, value) = self.iter().find(|(key, _)| *key == name)?;
        Some(value.as_bytes().into())
    }
}

/// Makes a property test try the same cases on every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}

/// Makes 2000 attempts from four threads at once, and returns how many succeeded.
#[cfg(test)]
fn count_in_threads(attempt: impl Fn() -> bool + Sync) -> usize {
    const THREADS: usize = 4;
    const ATTEMPTS_PER_THREAD: usize = 500;

    let start = std::sync::Barrier::new(THREADS);
    let count_successes = || {
        start.wait();
        let mut successes = 0;
        for _ in 0..ATTEMPTS_PER_THREAD {
            if attempt() {
                successes += 1;
            }
        }
        successes
    };

    std::thread::scope(|scope| {
        let mut threads = Vec::new();
        for _ in 0..THREADS {
            threads.push(scope.spawn(count_successes));
        }
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .sum()
    })
}

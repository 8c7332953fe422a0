//! Bowline's native Envoy filter: access rules, versions, rate limits, the circuit breaker, the bulkhead and fallbacks.
//!
//! The operator attaches a [`policy::Policy`] to each route table. The decisions are pure and live in the top-level
//! modules; `module` connects them to Envoy.

pub mod access;
pub mod breaker;
pub mod bucket;
pub mod bulkhead;
pub mod client;
pub mod global;
pub mod limit;
pub mod media_type;
pub mod path;
pub mod policy;
pub mod reply;
pub mod version;

#[cfg(feature = "module")]
mod module;

use std::borrow::Cow;

/// The verified caller's SPIFFE ID, for the application.
pub const CALLER_HEADER: &str = "bowline-caller";
/// The client's address as a gateway sees it, for the service's sidecar.
pub const CLIENT_HEADER: &str = "bowline-client-ip";
/// The cluster that the filter chose, for Envoy's router.
pub const CLUSTER_HEADER: &str = "bowline-cluster";
/// Why Bowline answered in the application's place.
pub const REASON_HEADER: &str = "bowline-reason";
/// Marks a failure that the application never saw, which the caller's proxy may therefore send elsewhere.
pub const UNDELIVERED_HEADER: &str = "bowline-undelivered";
/// The version that the caller's proxy chose, for the service's sidecar and the application.
pub const VERSION_HEADER: &str = "bowline-version";

/// The filter name of listeners that stand for one pod, where there is no version or replica left to choose.
pub const DIRECT_FILTER: &str = "direct";
/// The filter name of internal listeners, whose requests have passed this filter once already.
pub const DOOR_FILTER: &str = "door";
/// The cluster that leads to the pod's own agent.
pub const AGENT_CLUSTER: &str = "agent";

/// Read access to a request's headers.
pub trait Headers {
    /// The value of the header with this lower-case name; several lines are joined with commas.
    fn get(&self, name: &str) -> Option<Cow<'_, [u8]>>;
}

#[cfg(test)]
impl<const N: usize> Headers for [(&str, &str); N] {
    fn get(&self, name: &str) -> Option<Cow<'_, [u8]>> {
        self.iter().find(|(key, _)| *key == name).map(|(_, value)| value.as_bytes().into())
    }
}

#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
}

/// How many of 2000 attempts succeed, made by four threads at once.
#[cfg(test)]
fn count_in_threads(attempt: impl Fn() -> bool + Sync) -> usize {
    let start = std::sync::Barrier::new(4);
    std::thread::scope(|scope| {
        let run = || {
            start.wait();
            (0..500).filter(|_| attempt()).count()
        };
        [(); 4].map(|()| scope.spawn(run)).into_iter().map(|thread| thread.join().unwrap()).sum()
    })
}

//! Takes a request from a gateway's route to a service in one pass through Envoy's HTTP stack.
//!
//! The route and the service's policy are in different route tables, so that Envoy accepts or
//! rejects each by itself. They meet here. The route itself still leads to the guarded listener, so
//! a request that does not take the single pass is guarded there.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};

use super::abi::{Exchange, Side};
use super::clock::now;
use super::outbound::OutboundRoute;
use super::registry::Registry;
use crate::policy::{RouterHeaders, SinglePass};
use crate::{REAL_GRPC_CODE_HEADER, lock};

/// A service's sidecars may learn of a new route a moment after the gateway does. Only the second
/// pass repeats the requests that they refuse meanwhile, so a new route takes it for this long.
const NEW_ROUTE_NS: u64 = 10_000_000_000;

static PORTS: Registry<Port> = Registry::new();
static IS_SERVING: AtomicBool = AtomicBool::new(false);

/// Routes that arrive after this call are new. The earlier ones are older than this proxy.
pub fn note_ready() {
    IS_SERVING.store(true, Relaxed);
}

/// What a gateway has loaded for one port of a service.
#[derive(Default)]
struct Port {
    /// Envoy keeps an old table while requests use it, and drops one that it rejects. So the last
    /// one is in effect.
    tables: Vec<Arc<OutboundRoute>>,
    /// The time from which the routes to this port may take the single pass. They keep it alive.
    open_from: Weak<u64>,
}

/// Offers the policy of a guarded listener to the gateway's routes, until it is dropped.
pub struct Offer {
    port: Arc<Mutex<Port>>,
    table: Arc<OutboundRoute>,
}

impl Offer {
    pub fn new(table: &Arc<OutboundRoute>) -> Self {
        let port = PORTS.get_or_create(table.policy.cluster_prefix.clone());
        lock(&port).tables.push(table.clone());
        Self {
            port,
            table: table.clone(),
        }
    }
}

impl Drop for Offer {
    fn drop(&mut self) {
        let tables = &mut lock(&self.port).tables;
        tables.retain(|table| !Arc::ptr_eq(table, &self.table));
    }
}

/// A route's way to the policy of its backend.
pub struct Shortcut {
    port: Arc<Mutex<Port>>,
    open_from: Arc<u64>,
    new_prefix: Option<(String, String)>,
}

impl Shortcut {
    pub fn new(policy: SinglePass) -> Self {
        let port = PORTS.get_or_create(policy.port);

        let mut state = lock(&port);
        let open_from = state.open_from.upgrade().unwrap_or_else(|| {
            let is_new = IS_SERVING.load(Relaxed);
            Arc::new(if is_new { now() + NEW_ROUTE_NS } else { 0 })
        });
        state.open_from = Arc::downgrade(&open_from);
        drop(state);

        Self {
            port,
            open_from,
            new_prefix: policy.new_prefix,
        }
    }

    /// Rewrites the path as the route would, and returns the service's policy. Returns `None`, and
    /// changes nothing, if the request has to take the second pass.
    pub fn take(&self, exchange: &mut Exchange) -> Option<Arc<OutboundRoute>> {
        // The guarded listener has its own settings for these.
        let is_special =
            exchange.has_request_header("upgrade") || exchange.has_request_header("expect");
        if is_special || now() < *self.open_from {
            return None;
        }

        let table = lock(&self.port).tables.last()?.clone();
        table.guarded_listener.as_ref()?.router_headers.as_ref()?;

        if let Some((matched, replacement)) = &self.new_prefix {
            let rest = exchange.request_target().strip_prefix(matched.as_bytes())?;
            let target = [replacement.as_bytes(), rest].concat();
            exchange.set_header(Side::Request, ":path", &target);
        }
        Some(table)
    }
}

/// Gives Envoy's router the timeout and the retries for a call. It removes these headers.
pub fn instruct_router(exchange: &mut Exchange, headers: &RouterHeaders) {
    for (name, value) in &headers.always {
        exchange.set_header(Side::Request, name, value.as_bytes());
    }

    let mut repeatable = headers.repeatable_methods.iter();
    if repeatable.any(|method| method.as_bytes() == exchange.request_method()) {
        for (name, value) in &headers.if_repeatable {
            exchange.set_header(Side::Request, name, value.as_bytes());
        }
    }
}

/// Puts back the gRPC code that a cluster has replaced, as the service's own route table would.
pub fn restore_grpc_code(exchange: &mut Exchange) {
    if let Some(code) = exchange.take_header(Side::Response, REAL_GRPC_CODE_HEADER)
        && exchange.header(Side::Response, "grpc-status").is_some()
    {
        exchange.set_header(Side::Response, "grpc-status", &code);
    }
}

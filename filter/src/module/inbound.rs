//! A request arriving at the service's own sidecar: the caller is checked, then the limits.

use super::abi::{Exchange, Side};
use super::now;
use super::shared::Registry;
use crate::bucket::Buckets;
use crate::limit::{self, Limiter, Request};
use crate::path::Path;
use crate::policy::Inbound;
use crate::reply::{HeaderList, Problem};
use crate::{CALLER_HEADER, VERSION_HEADER, access};

static BUCKETS: Registry<Buckets> = Registry::new();

pub struct Guard {
    pub policy: Inbound,
    limiters: Vec<Limiter>,
}

impl Guard {
    pub fn new(mut policy: Inbound) -> Self {
        let mut limits = std::mem::take(&mut policy.limits);
        limits.sort_by(|left, right| left.name.cmp(&right.name));
        limits.dedup_by(|left, right| left.name == right.name);
        let limiters = limits
            .into_iter()
            .map(|limit| Limiter { buckets: BUCKETS.get(format!("{}/{}", policy.service, limit.name)), limit })
            .collect();
        Self { policy, limiters }
    }

    /// Returns the headers that the response must carry.
    pub fn admit(&self, exchange: &mut Exchange) -> Result<HeaderList, Problem> {
        let caller = exchange.peer_id();
        exchange.remove_reserved(Side::Request, caller.is_some().then_some(VERSION_HEADER));
        if let Some(caller) = &caller {
            exchange.set(Side::Request, CALLER_HEADER, caller.as_bytes());
        }
        let method = exchange.first(Side::Request, ":method").unwrap_or_default();
        let path = Path::new(exchange.first(Side::Request, ":path").unwrap_or_default());
        access::check(&self.policy, caller.as_deref(), method, &path)?;
        let request = Request { caller: caller.as_deref(), method, path: &path, headers: &*exchange };
        limit::admit(&self.limiters, &request, now())
    }
}

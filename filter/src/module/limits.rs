//! A service's rate limits in one proxy, and the wait for the operator's answer about the global ones.

use std::sync::Arc;

use super::abi::{Exchange, Side};
use super::meters::{self, SharedMeter};
use super::now;
use super::shared::Registry;
use crate::bucket::Buckets;
use crate::global::{self, Question};
use crate::limit::{Decision, Limiter, Request};
use crate::meter::increment;
use crate::path::Path;
use crate::policy::Limit;
use crate::reply::{HeaderList, Problem};

static BUCKETS: Registry<Buckets> = Registry::new();

pub struct Limits {
    service: String,
    limiters: Vec<Arc<Limiter>>,
    pub meter: SharedMeter,
}

pub enum Admission {
    /// With the headers that the response must carry.
    Granted(HeaderList),
    /// [`Limits::hear`] goes on with it.
    Asked(Decision),
}

impl Limits {
    pub fn new(service: &str, mut limits: Vec<Limit>) -> Self {
        limits.sort_by(|left, right| left.name.cmp(&right.name));
        limits.dedup_by(|left, right| left.name == right.name);
        let limiter =
            |limit: Limit| Arc::new(Limiter { buckets: BUCKETS.get(format!("{service}/{}", limit.name)), limit });
        Self {
            service: service.into(),
            limiters: limits.into_iter().map(limiter).collect(),
            meter: meters::of(service),
        }
    }

    pub fn admit(
        &self,
        exchange: &Exchange,
        caller: Option<&str>,
        client_ip: Option<&[u8]>,
        path: &Path,
    ) -> Result<Admission, Problem> {
        let method = exchange.first(Side::Request, ":method").unwrap_or_default();
        let decision =
            Decision::begin(&self.limiters, &Request { caller, client_ip, method, path, headers: exchange }, now());
        let keys = decision.global_keys();
        if keys.is_empty() {
            return self.conclude(&decision);
        }
        let question = serde_json::to_vec(&Question { service: self.service.clone(), keys }).unwrap_or_default();
        if exchange.ask_agent(global::PATH, &question, global::TIMEOUT_MS) {
            Ok(Admission::Asked(decision))
        } else {
            self.hear(decision, &[])
        }
    }

    /// Any `body` that is not an answer is a failure of the store.
    pub fn hear(&self, mut decision: Decision, body: &[u8]) -> Result<Admission, Problem> {
        decision.hear(&serde_json::from_slice(body).unwrap_or_default(), now());
        self.conclude(&decision)
    }

    fn conclude(&self, decision: &Decision) -> Result<Admission, Problem> {
        for (limit, outcome) in decision.outcomes() {
            increment(&mut crate::lock(&self.meter).limits, limit, outcome);
        }
        decision.conclude().map(Admission::Granted)
    }
}

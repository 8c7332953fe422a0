//! A call leaving a sidecar or a gateway: the version is chosen, then its circuit is asked.

use std::sync::{Arc, Mutex, PoisonError};

use super::abi::{self, Exchange, Side};
use super::shared::Registry;
use super::{now, unix_time};
use crate::breaker::{Circuit, Permit, State};
use crate::policy::{ALL_PODS, ONE_POD, Outbound};
use crate::reply::{HeaderList, Problem, Reason};
use crate::{CLUSTER_HEADER, VERSION_HEADER, version};

static CIRCUITS: Registry<Circuit> = Registry::new();

pub struct Router {
    pub policy: Outbound,
    /// One for each version, in the same order; or one for the whole service.
    subsets: Vec<Subset>,
}

struct Subset {
    name: String,
    cluster: String,
    circuit: Option<Arc<Mutex<Circuit>>>,
}

impl Router {
    pub fn new(policy: Outbound) -> Self {
        let subset = |name: &str| Subset {
            name: name.into(),
            cluster: format!("{}/{name}", policy.cluster_prefix),
            circuit: policy.breaker.as_ref().map(|_| CIRCUITS.get(format!("{}/{name}", policy.service))),
        };
        let subsets = match &policy.versioning {
            Some(versioning) => versioning.versions.iter().map(|version| subset(&version.name)).collect(),
            None => vec![subset(ALL_PODS)],
        };
        Self { policy, subsets }
    }

    pub fn route_to_pod(&self, exchange: &mut Exchange) {
        exchange.set(Side::Request, CLUSTER_HEADER, format!("{}/{ONE_POD}", self.policy.cluster_prefix).as_bytes());
        exchange.reroute();
    }

    /// Points the request at its version's cluster. Returns the subset and the headers that the response must carry.
    pub fn route(&self, exchange: &mut Exchange) -> Result<(usize, HeaderList), Problem> {
        let (mut index, mut headers) = (0, HeaderList::new());
        if let Some(versioning) = &self.policy.versioning {
            let target = exchange.first(Side::Request, ":path").unwrap_or_default();
            let choice = version::choose(versioning, target, exchange, unix_time())?;
            if let Some(target) = &choice.target {
                exchange.set(Side::Request, ":path", target);
            }
            (index, headers) = (choice.index, choice.headers);
        }
        if let Some(subset) = self.subsets.get(index) {
            if self.policy.versioning.is_some() {
                exchange.set(Side::Request, VERSION_HEADER, subset.name.as_bytes());
            }
            exchange.set(Side::Request, CLUSTER_HEADER, subset.cluster.as_bytes());
            exchange.reroute();
        }
        Ok((index, headers))
    }

    /// Asks the subset's circuit, if it has one, for leave to call.
    pub fn begin(self: &Arc<Self>, subset: usize) -> Result<Call, Problem> {
        let acquired = self
            .policy
            .breaker
            .as_ref()
            .and_then(|settings| self.with_circuit(subset, |circuit| circuit.acquire(settings, now())));
        let permit = acquired.transpose().map_err(|wait| {
            let detail = format!("Too many recent calls to {} failed, so this one was not sent.", self.policy.service);
            Problem::new(503, Reason::CircuitOpen, detail).retry_after(wait)
        })?;
        Ok(Call { router: self.clone(), subset, permit, answered_at: None })
    }

    pub fn is_failure(&self, status: u16) -> bool {
        self.policy.failure_statuses.iter().any(|(low, high)| (*low..=*high).contains(&status))
    }

    fn with_circuit<T>(&self, subset: usize, action: impl FnOnce(&mut Circuit) -> T) -> Option<T> {
        let subset = self.subsets.get(subset)?;
        let mut circuit = subset.circuit.as_ref()?.lock().unwrap_or_else(PoisonError::into_inner);
        let before = state_name(circuit.state());
        let result = action(&mut circuit);
        let after = state_name(circuit.state());
        drop(circuit);
        if before != after {
            abi::warn(&format!("the circuit to {} ({}) is {after}", self.policy.service, subset.name));
        }
        Some(result)
    }
}

fn state_name(state: State) -> &'static str {
    match state {
        State::Closed => "closed",
        State::Open { .. } => "open",
        State::HalfOpen { .. } => "half-open",
    }
}

/// A call under way. Dropped without a result, it counts as nothing and returns its permit.
pub struct Call {
    router: Arc<Router>,
    subset: usize,
    permit: Option<Permit>,
    answered_at: Option<u64>,
}

impl Call {
    /// Notes that the response began, though its result comes in the trailers.
    pub fn answered(&mut self) {
        self.answered_at = Some(now());
    }

    pub fn finish(mut self, failed: bool) {
        if let (Some(permit), Some(settings)) = (self.permit.take(), &self.router.policy.breaker) {
            let now = now();
            let answered_at = self.answered_at.unwrap_or(now);
            self.router.with_circuit(self.subset, |circuit| circuit.record(settings, permit, failed, answered_at, now));
        }
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        if let Some(permit) = self.permit.take() {
            self.router.with_circuit(self.subset, |circuit| circuit.abandon(permit));
        }
    }
}

//! One call's way through the circuit and the bulkhead of its version.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::abi::{self, Exchange, Side, Waker};
use super::metrics::Counter;
use super::now;
use super::shared::Registry;
use crate::breaker::{Circuit, Permit, State};
use crate::bulkhead::{Compartment, Ticket};
use crate::policy::{BreakerMode, Outbound, Protection};
use crate::reply::{Problem, Reason};

static CIRCUITS: Registry<Circuit> = Registry::new();
static COMPARTMENTS: Registry<Compartment<Waker>> = Registry::new();

/// Replaces the route's timeout for one request.
const TIMEOUT_HEADER: &str = "x-envoy-upstream-rq-timeout-ms";

/// One version of a service, or all of it.
pub struct Subset {
    service: String,
    pub name: String,
    pub cluster: String,
    pub protection: Protection,
    circuit: Option<Arc<Mutex<Circuit>>>,
    compartment: Option<Arc<Mutex<Compartment<Waker>>>>,
}

impl Subset {
    pub fn new(policy: &Outbound, name: &str) -> Arc<Self> {
        let (service, protection) =
            (&policy.service, policy.version_protection.get(name).unwrap_or(&policy.protection));
        Arc::new(Self {
            service: service.clone(),
            name: name.into(),
            cluster: format!("{}/{name}", policy.cluster_prefix),
            protection: protection.clone(),
            // With the mode in its name, a circuit starts closed in each new mode.
            circuit: protection.breaker.as_ref().map(|it| CIRCUITS.get(format!("{service}/{name}/{:?}", it.mode))),
            compartment: protection.bulkhead.map(|_| COMPARTMENTS.get(format!("{service}/{name}"))),
        })
    }

    pub fn is_failure(&self, status: u16) -> bool {
        self.protection.failure_statuses.iter().any(|(low, high)| (*low..=*high).contains(&status))
    }

    pub fn count(&self, exchange: &Exchange, counter: Counter, label: &str) {
        exchange.count(counter, [&self.service, &self.name, label]);
    }

    fn with_circuit<T>(&self, exchange: &Exchange, action: impl FnOnce(&mut Circuit) -> T) -> Option<T> {
        let mut circuit = lock(self.circuit.as_ref()?);
        let before = self.state_name(circuit.state());
        let result = action(&mut circuit);
        let after = self.state_name(circuit.state());
        drop(circuit);
        if before != after {
            abi::warn(&format!("the circuit to {} ({}) is {after}", self.service, self.name));
            self.count(exchange, Counter::CircuitTransitions, after);
        }
        Some(result)
    }

    fn state_name(&self, state: State) -> &'static str {
        match (state, self.protection.breaker.as_ref().map(|breaker| breaker.mode)) {
            (State::Closed, _) => "closed",
            (State::Open { .. }, Some(BreakerMode::ForceOpen)) => "forced-open",
            (State::Open { .. }, Some(BreakerMode::Observe)) => "observed-open",
            (State::Open { .. }, _) => "open",
            (State::HalfOpen { .. }, Some(BreakerMode::Observe)) => "observed-half-open",
            (State::HalfOpen { .. }, _) => "half-open",
        }
    }
}

fn lock<T>(state: &Mutex<T>) -> MutexGuard<'_, T> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Dropped without a result, a call counts as nothing and returns its permit.
pub struct Call {
    pub subset: Arc<Subset>,
    permit: Option<Permit>,
    ticket: Option<Ticket>,
    queued_at: Option<u64>,
    answered_at: Option<u64>,
}

impl Call {
    pub fn new(subset: Arc<Subset>) -> Self {
        Self { subset, permit: None, ticket: None, queued_at: None, answered_at: None }
    }

    /// Asks for leave to send it. With `false` it is in the queue, and has to ask again once it is woken.
    pub fn start(&mut self, exchange: &mut Exchange) -> Result<bool, Problem> {
        let started =
            self.use_up_wait(exchange).and_then(|()| self.ask_circuit(exchange)).and_then(|()| self.enter(exchange));
        if let Err(problem) = &started {
            self.subset.count(exchange, Counter::CallRefusals, problem.reason.as_str());
            self.leave();
        }
        if started != Ok(true) {
            self.return_permit();
        }
        started
    }

    /// The queue needs no timer: each call ahead began earlier, so its own timeout frees a place before this one's.
    fn use_up_wait(&self, exchange: &mut Exchange) -> Result<(), Problem> {
        let Some((timeout, queued_at)) = self.subset.protection.timeout_ns.zip(self.queued_at) else { return Ok(()) };
        match timeout.saturating_sub(now().saturating_sub(queued_at)) / 1_000_000 {
            0 => {
                let detail = format!("The call to {} spent its timeout in the queue.", self.subset.service);
                Err(Problem::new(504, Reason::Timeout, detail))
            }
            left => {
                exchange.set(Side::Request, TIMEOUT_HEADER, left.to_string().as_bytes());
                Ok(())
            }
        }
    }

    fn ask_circuit(&mut self, exchange: &Exchange) -> Result<(), Problem> {
        let (Some(settings), service) = (&self.subset.protection.breaker, &self.subset.service) else { return Ok(()) };
        let (wait, detail) = match (self.subset.with_circuit(exchange, |it| it.acquire(settings, now())), settings.mode)
        {
            (Some(Err(wait)), BreakerMode::Auto) => {
                (wait, format!("Too many recent calls to {service} failed, so this one was not sent."))
            }
            (Some(Err(wait)), BreakerMode::ForceOpen) => {
                (wait, format!("The CircuitPolicy of {service} says ForceOpen."))
            }
            (acquired, _) => {
                self.permit = acquired.and_then(Result::ok);
                return Ok(());
            }
        };
        Err(Problem::new(503, Reason::CircuitOpen, detail).retry_after(wait))
    }

    fn enter(&mut self, exchange: &Exchange) -> Result<bool, Problem> {
        let Subset { service, protection, compartment, .. } = &*self.subset;
        let (None, Some(settings), Some(compartment)) = (&self.ticket, protection.bulkhead, compartment) else {
            return Ok(true);
        };
        let ticket = lock(compartment).enter(settings, || exchange.waker()).ok_or_else(|| {
            let detail = format!("This caller has too many calls to {service} under way, so this one was not sent.");
            Problem::new(503, Reason::BulkheadFull, detail).retry_after(0)
        })?;
        self.queued_at = ticket.queued.then(now);
        self.ticket = Some(ticket);
        Ok(self.queued_at.is_none())
    }

    /// Notes that the response began, though its result comes in the trailers.
    pub fn answered(&mut self) {
        self.answered_at = Some(now());
    }

    /// Only the first result counts.
    pub fn finish(&mut self, exchange: &Exchange, failed: bool) {
        if let (Some(permit), Some(settings)) = (self.permit.take(), &self.subset.protection.breaker) {
            let now = now();
            let answered_at = self.answered_at.unwrap_or(now);
            self.subset.with_circuit(exchange, |circuit| circuit.record(settings, permit, failed, answered_at, now));
        }
    }

    /// Gives up its place in the bulkhead.
    pub fn leave(&mut self) {
        if let (Some(ticket), Some(compartment)) = (self.ticket.take(), &self.subset.compartment) {
            let woken = lock(compartment).leave(ticket);
            woken.into_iter().for_each(Waker::wake);
        }
    }

    fn return_permit(&mut self) {
        if let (Some(permit), Some(circuit)) = (self.permit.take(), &self.subset.circuit) {
            lock(circuit).abandon(permit);
        }
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.return_permit();
        self.leave();
    }
}

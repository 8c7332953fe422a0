//! A service's rate limits in one proxy. The proxy decides on local limits itself. For global
//! limits it uses the tokens that it has borrowed. If it has none, it asks the operator through the
//! agent, and the request waits for the answer.

use std::sync::{Arc, Mutex};

use super::abi::{Exchange, WakeReason, Waker};
use super::clock::now;
use super::meters::{self, SharedMeter};
use super::registry::Registry;
use crate::bucket::Buckets;
use crate::bulkhead::{Compartment, Ticket};
use crate::global;
use crate::limit::{self, Client, Decision, Limiter};
use crate::meter::increment;
use crate::policy::{Bulkhead, Key, Limit};
use crate::reading::Reading;
use crate::reply::{HeaderList, Problem, Reason};
use crate::{NOTABLE_NOTE, lock};

static BUCKETS: Registry<Buckets> = Registry::new();
static QUESTION_QUEUES: Registry<Compartment<Waker>> = Registry::new();

/// How many questions about one service's global limits a proxy may have open, and how many more
/// may wait. If it asked about a whole burst at once, the questions would time out. That counts as
/// a failure of the store, which may admit the requests.
const QUESTION_BULKHEAD: Bulkhead = Bulkhead {
    max_concurrent: 64,
    max_queued: 10_000,
};

pub struct Limits {
    service: String,
    limiters: Vec<Arc<Limiter>>,
    /// Set if any of the limits is global.
    question_queue: Option<Arc<Mutex<Compartment<Waker>>>>,
    pub meter: SharedMeter,
}

/// A request as the rate limits see it.
pub struct LimitedRequest<'a> {
    pub reading: &'a Reading<'a>,
    pub version: Option<&'a [u8]>,
    pub client: Client<'a, Exchange>,
}

impl LimitedRequest<'_> {
    fn exchange(&self) -> &Exchange {
        self.client.headers
    }

    fn matches(&self, limit: &Limit) -> bool {
        limit::applies(limit, self.reading, self.version, self.exchange())
    }
}

/// What becomes of a request that the rate limits have not refused.
pub enum Admission {
    /// The request may go on, and its response must carry these headers.
    Granted(HeaderList),
    /// The request must wait. [`Limits::ask_global`] continues when the stream is woken, and
    /// [`Limits::on_global_answer`] when the answer arrives.
    Pending(PendingLimits),
}

/// A decision that still needs the operator's answer about the global limits.
pub struct PendingLimits {
    decision: Decision,
    _slot: QuestionSlot,
}

/// A place among the open questions, or in the queue for one. Dropping it frees the place.
struct QuestionSlot {
    queue: Arc<Mutex<Compartment<Waker>>>,
    ticket: Option<Ticket>,
}

impl Drop for QuestionSlot {
    fn drop(&mut self) {
        let Some(ticket) = self.ticket.take() else {
            return;
        };
        let admitted = lock(&self.queue).leave(ticket);
        for waker in admitted {
            waker.wake();
        }
    }
}

impl Limits {
    pub fn new(service: &str, mut limits: Vec<Limit>) -> Self {
        limits.sort_by(|left, right| left.name.cmp(&right.name));
        limits.dedup_by(|left, right| left.name == right.name);

        let mut question_queue = None;
        if limits.iter().any(|limit| limit.global.is_some()) {
            question_queue = Some(QUESTION_QUEUES.get_or_create(service.into()));
        }

        let mut limiters = Vec::with_capacity(limits.len());
        for limit in limits {
            let buckets = BUCKETS.get_or_create(format!("{service}/{}", limit.name));
            limiters.push(Arc::new(Limiter { buckets, limit }));
        }

        Self {
            service: service.into(),
            limiters,
            question_queue,
            meter: meters::for_service(service),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.limiters.is_empty()
    }

    fn matching<'a>(
        &'a self,
        request: &'a LimitedRequest,
    ) -> impl Iterator<Item = &'a Arc<Limiter>> {
        self.limiters
            .iter()
            .filter(|limiter| request.matches(&limiter.limit))
    }

    fn matching_by_address<'a>(
        &'a self,
        request: &'a LimitedRequest,
    ) -> impl Iterator<Item = &'a Arc<Limiter>> {
        self.matching(request)
            .filter(|limiter| limiter.limit.key == Key::ClientIp)
    }

    /// Counts the request against every limit that matches it.
    pub fn admit(&self, request: &LimitedRequest) -> Result<Admission, Problem> {
        let decision = Decision::among(self.matching(request), &request.client, now());
        self.conclude_or_ask(request.exchange(), decision)
    }

    /// Counts a failed login. Only the limits by address count it, since a stranger could otherwise
    /// use up the budget of the clients that do log in.
    pub fn admit_by_address(&self, request: &LimitedRequest) -> Result<Admission, Problem> {
        let decision = Decision::among(self.matching_by_address(request), &request.client, now());
        self.conclude_or_ask(request.exchange(), decision)
    }

    /// Refuses the request if its address has used up a limit. It takes no token from any bucket.
    pub fn refuse_exhausted_address(&self, request: &LimitedRequest) -> Result<(), Problem> {
        let decision = Decision::peek(self.matching_by_address(request), &request.client, now());
        self.conclude(&decision)?;
        Ok(())
    }

    /// Concludes at once, unless the decision needs an answer about global limits.
    fn conclude_or_ask(
        &self,
        exchange: &Exchange,
        decision: Decision,
    ) -> Result<Admission, Problem> {
        let queue = match &self.question_queue {
            Some(queue) if decision.needs_store() => queue.clone(),
            _ => return self.conclude(&decision),
        };

        let waker = || exchange.waker(WakeReason::Limits);
        let Some(ticket) = lock(&queue).enter(QUESTION_BULKHEAD, waker) else {
            let service = &self.service;
            let detail = format!("Too many requests are waiting for the rate limits of {service}.");
            return Err(Problem::new(503, Reason::RateLimitUnavailable, detail).retry_after(0));
        };

        let is_queued = ticket.queued;
        let slot = QuestionSlot {
            queue,
            ticket: Some(ticket),
        };
        let pending = PendingLimits {
            decision,
            _slot: slot,
        };
        if is_queued {
            Ok(Admission::Pending(pending))
        } else {
            self.ask_global(exchange, pending)
        }
    }

    pub fn ask_global(
        &self,
        exchange: &Exchange,
        mut pending: PendingLimits,
    ) -> Result<Admission, Problem> {
        // A loan may have arrived while the request was in the queue.
        pending.decision.pay_from_loans(now());
        if !pending.decision.needs_store() {
            return self.conclude(&pending.decision);
        }

        let question = pending.decision.question(&self.service, now());
        if exchange.ask_agent(global::PATH, &question, global::TIMEOUT_MS) {
            Ok(Admission::Pending(pending))
        } else {
            self.on_global_answer(exchange, pending, &[])
        }
    }

    /// Any `body` that is not an answer counts as a failure of the store.
    pub fn on_global_answer(
        &self,
        exchange: &Exchange,
        pending: PendingLimits,
        body: &[u8],
    ) -> Result<Admission, Problem> {
        let mut decision = pending.decision;
        let answer = serde_json::from_slice(body).unwrap_or_default();
        decision.hear_loans(answer, now());

        // A request that passes unchecked belongs in the log of failures too.
        if decision.store_failed() {
            exchange.note_for_log(NOTABLE_NOTE, "true");
        }
        self.conclude(&decision)
    }

    /// Counts each limit's outcome in the meter, and admits or refuses the request.
    fn conclude(&self, decision: &Decision) -> Result<Admission, Problem> {
        for (limit, outcome) in decision.outcomes() {
            increment(&mut lock(&self.meter).limits, limit, outcome);
        }
        decision.conclude().map(Admission::Granted)
    }
}

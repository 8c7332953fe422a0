//! The steps before the request is sent: guards, the version, limits, the cache, the circuit and the bulkhead.

use super::{Asked, Entrance, Next, Stream};
use crate::module::abi::{Body, Exchange, Side};
use crate::module::aggregate::Gathering;
use crate::module::cache::{Advice, Visit};
use crate::module::call::Call;
use crate::module::edge;
use crate::module::fallback::{self, Original};
use crate::module::gate::Entry;
use crate::module::limits::Admission;
use crate::module::meters::{self, Sample};
use crate::module::outbound::Router;
use crate::module::route::Route;
use crate::reply::{Problem, Reason, Reply};
use crate::{CLIENT_HEADERS, EDGE_PATH_HEADER, PART_HEADER, TRACE_NOTE, client, cors, is_grpc, trace};

type Step = Result<Next, Problem>;

impl Stream {
    pub fn on_request(&mut self, exchange: &mut Exchange, complete: bool) -> Next {
        self.grpc = exchange.first(Side::Request, "content-type").is_some_and(is_grpc);
        (self.route, self.bodiless) = (exchange.route(), complete);
        let step = self.admit(exchange, complete);
        if let Some(id) =
            exchange.first(Side::Request, trace::HEADER).filter(|_| self.entrance != Entrance::Door).and_then(trace::id)
        {
            exchange.note(TRACE_NOTE, id);
        }
        step.unwrap_or_else(|problem| self.refuse(problem))
    }

    pub fn on_request_body(&mut self, exchange: &mut Exchange, complete: bool) -> Next {
        self.body_bytes += exchange.body_size(Body::Received);
        self.original.iter_mut().for_each(|original| original.complete = complete);
        let gate = self.route.as_ref().and_then(Route::gate).filter(|_| !self.upgraded);
        let too_large = gate.and_then(|gate| client::check_size(&gate.guards, self.body_bytes).err());
        too_large.map_or(Next::Proceed, |problem| self.refuse(problem))
    }

    /// The agent or a part has answered, or has failed to.
    pub fn on_answer(&mut self, exchange: &mut Exchange, call: u64, headers: &[(String, String)], body: &[u8]) -> Next {
        let route = self.route.clone();
        let step = match (self.asked.take(), &route, route.as_ref().and_then(Route::gate)) {
            (Some(Asked::Credential(inquiry)), Some(Route::Outbound(router)), Some(gate)) => {
                gate.hear(exchange, inquiry, body).and_then(|entry| self.enter(exchange, router, entry))
            }
            (Some(Asked::Limits(decision)), Some(Route::Inbound(guard)), _) => {
                guard.limits.hear(decision, body).map(|admission| self.go_on(exchange, admission))
            }
            (Some(Asked::Limits(decision)), _, Some(gate)) => {
                gate.limits.hear(decision, body).map(|admission| self.go_on(exchange, admission))
            }
            (Some(Asked::Parts(mut parts)), ..) => {
                parts.hear(call, headers, body);
                Ok(self.gather(parts))
            }
            _ => Ok(Next::Wait),
        };
        step.unwrap_or_else(|problem| self.refuse(problem))
    }

    fn admit(&mut self, exchange: &mut Exchange, complete: bool) -> Step {
        match &self.route {
            Some(Route::Inbound(guard)) => {
                let admission = guard.admit(exchange, self.sample.insert(Sample::begin(&guard.limits.meter)))?;
                return Ok(self.go_on(exchange, admission));
            }
            Some(Route::Outbound(router)) if self.entrance == Entrance::Direct => {
                self.sample = Some(Sample::begin(&router.meter));
                exchange.remove_reserved(Side::Request, &[]);
                router.route_to_pod(exchange);
            }
            Some(Route::Outbound(router)) => return self.depart(exchange, &router.clone(), complete),
            Some(Route::Edge { trusted_hops, plain }) => {
                self.sample = plain.as_ref().map(Sample::begin);
                edge::annotate(exchange, *trusted_hops);
                plain.iter().for_each(|_| exchange.remove(Side::Request, EDGE_PATH_HEADER));
            }
            Some(Route::Forward) => exchange.remove_reserved(Side::Request, &[]),
            Some(Route::Refuse { status, reason, detail, meter, trusted_hops }) => {
                self.sample = Some(Sample::begin(meter));
                edge::annotate(exchange, *trusted_hops);
                return Err(Problem::new(*status, *reason, detail.clone()));
            }
            Some(Route::Report) => {
                let body = serde_json::to_string(&meters::report()).unwrap_or_default();
                return Ok(Next::Reply(Reply { status: 200, reason: None, headers: Vec::new(), body: body.into() }));
            }
            None => {
                let detail = "This proxy has no route for the request. The Ready condition of the service says why.";
                return Err(Problem::new(503, Reason::NoRoute, detail.into()));
            }
        }
        Ok(Next::Proceed)
    }

    fn depart(&mut self, exchange: &mut Exchange, router: &Router, complete: bool) -> Step {
        if let Some(policy) = router.gate.as_ref().and_then(|gate| gate.guards.cors.as_ref()) {
            self.cors = cors::response_headers(policy, exchange);
        }
        self.diverted = fallback::accept_replay(exchange);
        if self.diverted.is_some() {
            return Ok(Next::Proceed);
        }
        self.sample = Some(Sample::begin(&router.meter));
        let believed: &[&str] =
            if self.entrance == Entrance::Door { &[CLIENT_HEADERS, EDGE_PATH_HEADER, PART_HEADER] } else { &[] };
        exchange.remove_reserved(Side::Request, believed);
        self.original = router.has_fallback_service.then(|| Original::of(exchange, complete));
        let entry = router.gate.as_ref().map(|gate| gate.enter(exchange, router.policy.versioning.as_ref()));
        self.enter(exchange, router, entry.unwrap_or(Ok(Entry::Granted))?)
    }

    fn enter(&mut self, exchange: &mut Exchange, router: &Router, entry: Entry) -> Step {
        match entry {
            Entry::Granted => {}
            Entry::Preflight(reply) => return Ok(self.reply(reply)),
            Entry::Asked(inquiry) => return Ok(self.wait_for(Asked::Credential(inquiry))),
        }
        self.aggregate = router.gate.as_ref().and_then(|gate| gate.aggregate(exchange));
        if self.aggregate.is_none() {
            self.choose_version(exchange, router)?;
            self.visit = router
                .gate
                .as_ref()
                .and_then(|gate| gate.visit(exchange, &router.policy.cluster_prefix, self.bodiless));
        }
        let admission = router.gate.as_ref().map_or(Ok(Admission::Granted(Vec::new())), |gate| gate.limit(exchange))?;
        Ok(self.go_on(exchange, admission))
    }

    fn choose_version(&mut self, exchange: &mut Exchange, router: &Router) -> Result<(), Problem> {
        let routed = router.route(exchange);
        let headers = routed.as_ref().map_or_else(|problem| &problem.headers, |(_, headers)| headers);
        // From the header, since a version that is past its sunset has one too, and its callers are the ones to find.
        if let (Some(sample), Some((_, version))) = (&mut self.sample, headers.iter().find(|it| it.0 == "api-version"))
        {
            sample.version.clone_from(version);
        }
        let (subset, headers) = routed?;
        (self.call, self.headers) = (subset.map(Call::new), headers);
        Ok(())
    }

    fn wait_for(&mut self, asked: Asked) -> Next {
        self.asked = Some(asked);
        Next::Wait
    }

    fn go_on(&mut self, exchange: &mut Exchange, admission: Admission) -> Next {
        match admission {
            Admission::Granted(mut headers) => {
                self.headers.append(&mut headers);
                self.dispatch(exchange)
            }
            Admission::Asked(decision) => self.wait_for(Asked::Limits(decision)),
        }
    }

    pub fn on_wake(&mut self, exchange: &mut Exchange) -> Next {
        if self.visit.as_ref().is_some_and(Visit::is_waiting) {
            self.dispatch(exchange)
        } else {
            self.start_call(exchange)
        }
    }

    /// For a request that the guards and the limits have admitted.
    fn dispatch(&mut self, exchange: &mut Exchange) -> Next {
        if let Some(mut parts) = self.aggregate.take() {
            parts.start(exchange);
            return self.gather(parts);
        }
        match self.visit.as_mut().map(|visit| visit.consult(exchange)) {
            Some(Advice::Answer(answer)) => self.answer(answer),
            Some(Advice::Wait) => Next::Wait,
            Some(Advice::Forward) | None => self.start_call(exchange),
        }
    }

    fn gather(&mut self, parts: Gathering) -> Next {
        match parts.answer() {
            Some(answer) => self.answer(answer),
            None => self.wait_for(Asked::Parts(parts)),
        }
    }

    fn answer(&mut self, answer: Result<Reply, Problem>) -> Next {
        self.reply(answer.unwrap_or_else(|problem| problem.into_reply(self.grpc)))
    }

    fn start_call(&mut self, exchange: &mut Exchange) -> Next {
        let Some(call) = &mut self.call else { return Next::Proceed };
        match call.start(exchange) {
            // The router would fail at once, before there is a body to replay.
            Ok(true) if self.original.is_some() && !exchange.has_endpoints() => {
                call.finish(true);
                self.fall_back(exchange, 503, Reason::NoEndpoints, false).unwrap_or(Next::Proceed)
            }
            Ok(true) => Next::Proceed,
            Ok(false) => Next::Wait,
            Err(problem) => {
                self.fall_back(exchange, problem.status, problem.reason, false).unwrap_or_else(|| self.refuse(problem))
            }
        }
    }
}

//! The steps before a request is sent: the guards, the choice of a version, the rate limits, the
//! cache, the circuit breaker and the bulkhead.

use std::sync::Arc;

use super::{Awaiting, Failed, ListenerKind, Next, Stream};
use crate::module::abi::{Body, Exchange, Side, WakeReason};
use crate::module::aggregate::AggregateRequest;
use crate::module::cache::Lookup;
use crate::module::call::{Call, Clearance};
use crate::module::fallback::{self, OriginalRequest};
use crate::module::guarded_listener::GuardOutcome;
use crate::module::limits::Admission;
use crate::module::meters::{Sample, count_refusal_by_host};
use crate::module::outbound::OutboundRoute;
use crate::module::route::{Route, is_tracing_on};
use crate::module::single_pass;
use crate::module::upload::UploadWatch;
use crate::module::{edge, preserve, report};
use crate::policy::EdgeRule;
use crate::reply::{Problem, Reason, Reply, first};
use crate::{
    CLIENT_HEADERS, CLUSTER_HEADER, EDGE_PATH_HEADER, EDGE_RULE_HEADER, PART_HEADER, ROUTED_NOTE,
    TRACE_NOTE, client, cors, is_grpc, trace,
};

/// The reserved headers that an internal listener keeps, since an earlier pass of this filter has
/// set them.
const TRUSTED_ON_INTERNAL_LISTENERS: [&str; 4] = [
    CLIENT_HEADERS,
    EDGE_PATH_HEADER,
    EDGE_RULE_HEADER,
    PART_HEADER,
];

/// What Envoy must do next, or why the request is refused.
type Step = Result<Next, Problem>;

impl Stream {
    pub fn on_request_headers(&mut self, exchange: &mut Exchange, end_of_stream: bool) -> Next {
        let content_type = exchange.header(Side::Request, "content-type");
        self.is_grpc = content_type.is_some_and(is_grpc);
        self.has_no_body = end_of_stream;
        self.upgrade_offer = preserve::restore(exchange);
        self.route = self.find_route(exchange);

        let step = self.apply_route(exchange);

        if self.should_reconnect(&step) {
            exchange.drain_connection();
        }
        if let Some(offer) = self.upgrade_offer
            && !self.leads_to_application()
        {
            offer.pass_to_next_proxy(exchange);
        }
        if let Some(header) = exchange.header(Side::Request, trace::HEADER)
            && !self.listener_kind.is_internal()
            && let Some(trace_id) = trace::id(header)
        {
            exchange.note_for_log(TRACE_NOTE, trace_id);
        }
        self.proceed_or_refuse(step)
    }

    fn find_route(&self, exchange: &mut Exchange) -> Option<Route> {
        let mut route = exchange.route()?;
        // A client has forged the header that leads past the guards.
        if matches!(route, Route::Exit) {
            exchange.remove_header(Side::Request, CLUSTER_HEADER);
            exchange.reroute();
            route = exchange.route()?;
        }

        if let Route::Outbound(outbound) = &route
            && outbound.policy.has_routes
            && self.listener_kind.follows_routes()
        {
            exchange.note_for_log(ROUTED_NOTE, "true");
            exchange.reroute();
            route = exchange.route()?;
        }

        match route {
            Route::Edge { .. } | Route::Rule { .. } | Route::Refuse { .. } => {
                edge::route_by_normal_path(exchange, route)
            }
            _ => Some(route),
        }
    }

    fn proceed_or_refuse(&mut self, step: Step) -> Next {
        match step {
            Ok(next) => next,
            Err(problem) => self.refuse(problem),
        }
    }

    /// A connection stays on the listener and filter chain that first took it. Unless the client
    /// reconnects, it would still be refused after `allow` has been fixed, and would stay untraced
    /// after tracing has been turned on.
    fn should_reconnect(&self, step: &Step) -> bool {
        let is_connection_refused = match step {
            Err(problem) if matches!(self.route, Some(Route::Refuse { .. })) => {
                problem.reason == Reason::CallerNotAllowed
            }
            Err(problem) => problem.reason == Reason::MtlsRequired,
            Ok(_) => false,
        };
        if is_connection_refused {
            return true;
        }

        !self.is_traced && !self.listener_kind.is_internal() && is_tracing_on()
    }

    pub fn on_request_body(&mut self, exchange: &mut Exchange, end_of_stream: bool) -> Next {
        let bytes = exchange.body_size(Body::RequestChunk);
        self.body_bytes += bytes;

        if end_of_stream {
            self.end_upload();
        } else if let Some(upload) = &mut self.upload {
            upload.note_progress(bytes);
        }
        if let Some(original) = &mut self.original_request {
            original.has_whole_body = end_of_stream;
        }

        // After an upgrade, the bytes belong to the new protocol and are not a body.
        if !self.is_upgraded
            && let Some(listener) = self.route.as_ref().and_then(Route::guarded_listener)
            && let Err(problem) = client::check_size(&listener.guards, self.body_bytes)
        {
            return self.refuse(problem);
        }
        Next::Proceed
    }

    pub fn on_request_trailers(&mut self) -> Next {
        self.end_upload();
        Next::Proceed
    }

    /// Called when the agent or a part of an aggregate has answered, or has failed to.
    pub fn on_callout_done(
        &mut self,
        exchange: &mut Exchange,
        callout_id: u64,
        headers: &[(String, String)],
        body: &[u8],
    ) -> Next {
        let Some(route) = self.route.clone() else {
            return Next::Wait;
        };

        let step = match self.awaiting.take() {
            Some(Awaiting::Credential(pending)) => {
                if let Route::Outbound(outbound) = &route
                    && let Some(listener) = &outbound.guarded_listener
                {
                    let outcome = listener.on_credential_answer(exchange, pending, body);
                    self.after_guards(exchange, outbound, outcome)
                } else {
                    Ok(Next::Wait)
                }
            }
            Some(Awaiting::GlobalLimits(pending)) => {
                let Some(limits) = route.limits() else {
                    return Next::Wait;
                };
                match limits.on_global_answer(exchange, pending, body) {
                    Ok(admission) => Ok(self.after_limits(exchange, admission)),
                    Err(problem) => Err(problem),
                }
            }
            Some(Awaiting::Parts(mut aggregate)) => {
                aggregate.on_part_response(callout_id, headers, body);
                Ok(self.reply_or_wait_for_parts(aggregate))
            }
            None => Ok(Next::Wait),
        };
        self.proceed_or_refuse(step)
    }

    /// A wake-up may arrive for a wait that has already ended in another way. It then changes
    /// nothing.
    pub fn on_wake(&mut self, exchange: &mut Exchange, reason: WakeReason) -> Next {
        match reason {
            WakeReason::Bulkhead => self.start_call(exchange),
            WakeReason::Limits => self.ask_global_limits(exchange),
            WakeReason::UploadTimer => self.check_upload(exchange),
            WakeReason::Cache | WakeReason::CacheTimer => {
                let Some(cache) = &mut self.cache else {
                    return Next::Wait;
                };
                if !cache.is_waiting() {
                    return Next::Wait;
                }
                if matches!(reason, WakeReason::CacheTimer) {
                    cache.time_out();
                }
                self.dispatch(exchange)
            }
        }
    }

    fn apply_route(&mut self, exchange: &mut Exchange) -> Step {
        if let Some(offer) = self.upgrade_offer {
            offer.check_has_no_body(exchange)?;
        }
        let Some(route) = &self.route else {
            return Err(no_route(exchange));
        };

        match route {
            Route::Inbound(inbound) => {
                let sample = self.sample.insert(Sample::begin(&inbound.limits.meter));
                let admission = inbound.admit(exchange, sample)?;
                Ok(self.after_limits(exchange, admission))
            }
            Route::Outbound(outbound) if self.listener_kind == ListenerKind::Direct => {
                self.sample = Some(Sample::begin(&outbound.meter));
                exchange.remove_reserved_headers(Side::Request, &[]);
                outbound.route_to_pod(exchange);
                Ok(Next::Proceed)
            }
            Route::Outbound(outbound) => self.begin_outbound(exchange, &outbound.clone()),
            Route::Edge {
                trusted_hops,
                plain_meter,
                rule,
                shortcut,
                ..
            } => {
                self.sample = plain_meter.as_ref().map(Sample::begin);
                edge::prepare_request(exchange, *trusted_hops);
                // A table from the first release's operator has no rules, and does this itself.
                if rule.is_some() {
                    edge::append_forwarded_for(exchange);
                }
                if plain_meter.is_none() {
                    edge::record_original_url(exchange, *rule);
                }

                match shortcut.as_ref().and_then(|way| way.take(exchange)) {
                    Some(outbound) => self.begin_single_pass(exchange, &outbound),
                    None => self.follow_rule(exchange, *rule),
                }
            }
            Route::Exit => Err(no_route(exchange)),
            Route::Rule { policy, meter } => {
                // The service listener of a MeshService counts its calls itself.
                if !policy.is_meshed {
                    self.sample = Some(Sample::begin(meter));
                }
                exchange.remove_reserved_headers(Side::Request, &[]);
                self.follow_rule(exchange, Some(policy.rule))
            }
            Route::Forward { .. } => {
                exchange.remove_reserved_headers(Side::Request, &[]);
                Ok(Next::Proceed)
            }
            Route::Refuse {
                status,
                reason,
                detail,
                meter,
                trusted_hops,
            } => {
                self.sample = Some(Sample::begin(meter));
                if *reason == Reason::CallerNotAllowed {
                    count_refusal_by_host(exchange, meter);
                }
                edge::prepare_request(exchange, *trusted_hops);
                Err(Problem::new(*status, *reason, detail.clone()))
            }
            Route::Report => Ok(Next::Reply(report::reply())),
        }
    }

    /// Does what Envoy's router cannot do of a route's rule.
    fn follow_rule(&mut self, exchange: &mut Exchange, rule: Option<EdgeRule>) -> Step {
        if let Some(policy) = self.route.as_ref().and_then(Route::cors) {
            self.cors_headers = cors::response_headers(policy, exchange);
            if let Some(answer) = cors::route_preflight(policy, exchange.request_method(), exchange)
            {
                return Ok(self.reply(answer?));
            }
        }

        self.watch_upload(exchange, rule.and_then(|rule| rule.timeout_ns));
        Ok(Next::Proceed)
    }

    /// Goes on as the service's guarded listener would.
    fn begin_single_pass(
        &mut self,
        exchange: &mut Exchange,
        outbound: &Arc<OutboundRoute>,
    ) -> Step {
        self.is_single_pass = true;
        self.route = Some(Route::Outbound(outbound.clone()));
        self.begin_outbound(exchange, outbound)
    }

    /// Starts a call to a service. In a gateway, the service's guards come first.
    fn begin_outbound(&mut self, exchange: &mut Exchange, outbound: &OutboundRoute) -> Step {
        if let Some(listener) = &outbound.guarded_listener
            && let Some(policy) = &listener.guards.cors
        {
            self.cors_headers = cors::response_headers(policy, exchange);
        }

        // A replay has been checked and counted on its first run.
        self.fallback_reason = fallback::accept_replay(exchange);
        if self.fallback_reason.is_some() {
            return Ok(Next::Proceed);
        }

        self.sample = Some(Sample::begin(&outbound.meter));
        // A single pass has removed the client's reserved headers already, and has set its own.
        if !self.is_single_pass {
            let trusted_headers: &[&str] = match self.listener_kind {
                ListenerKind::Internal => &TRUSTED_ON_INTERNAL_LISTENERS,
                ListenerKind::Socket | ListenerKind::Direct | ListenerKind::DevFrontend => &[],
            };
            exchange.remove_reserved_headers(Side::Request, trusted_headers);
        }

        let outcome = match &outbound.guarded_listener {
            Some(listener) => {
                let versioning = outbound.policy.versioning.as_ref();
                self.parsed_request = listener.parse_request(exchange, versioning);
                listener.apply_guards(exchange, self.parsed_request.as_ref())
            }
            None => Ok(GuardOutcome::Passed),
        };

        // This comes after the guards, which may have put the path into its normal form.
        if outbound.has_fallback_service {
            self.original_request = Some(OriginalRequest::save(exchange, self.has_no_body));
        }
        self.after_guards(exchange, outbound, outcome)
    }

    fn after_guards(
        &mut self,
        exchange: &mut Exchange,
        outbound: &OutboundRoute,
        outcome: Result<GuardOutcome, Problem>,
    ) -> Step {
        match outcome {
            Ok(GuardOutcome::Passed) => self.route_and_limit(exchange, outbound),
            Ok(GuardOutcome::Preflight(reply)) => Ok(self.reply(reply)),
            Ok(GuardOutcome::Pending(pending)) => Ok(self.wait_for(Awaiting::Credential(pending))),
            Err(problem) => self.on_guard_refusal(exchange, outbound, problem),
        }
    }

    /// Chooses the version for a request that the guards have passed. In a gateway, it also
    /// prepares an aggregate or the cache, and applies the rate limits.
    fn route_and_limit(&mut self, exchange: &mut Exchange, outbound: &OutboundRoute) -> Step {
        let Some(listener) = &outbound.guarded_listener else {
            self.choose_version(exchange, outbound)?;
            return Ok(self.dispatch(exchange));
        };

        self.aggregate = listener.find_aggregate(exchange);
        if self.aggregate.is_none() {
            self.choose_version(exchange, outbound)?;
            let cluster_prefix = &outbound.policy.cluster_prefix;
            self.cache = listener.begin_caching(exchange, cluster_prefix, self.has_no_body);
            exchange.remove_header(Side::Request, EDGE_RULE_HEADER);
        }

        let admission = listener.apply_limits(exchange, self.parsed_request.as_ref())?;
        Ok(self.after_limits(exchange, admission))
    }

    /// A failed login counts against the rate limits by address. If one of those is used up, the
    /// client gets that limit's refusal instead.
    fn on_guard_refusal(
        &mut self,
        exchange: &mut Exchange,
        outbound: &OutboundRoute,
        problem: Problem,
    ) -> Step {
        if problem.reason == Reason::Unauthenticated
            && let Some(listener) = &outbound.guarded_listener
            && let Some(request) = &self.parsed_request
        {
            let admission = listener.count_failed_login(exchange, request)?;
            self.failed_login = Some(problem);
            return Ok(self.after_limits(exchange, admission));
        }
        Err(problem)
    }

    fn choose_version(
        &mut self,
        exchange: &mut Exchange,
        outbound: &OutboundRoute,
    ) -> Result<(), Problem> {
        let routing = outbound.route_to_version(exchange);

        // The meter takes the version from the response's headers, because the refusal of a version
        // past its sunset names it too, and the callers of such a version are the ones to find.
        let headers = match &routing {
            Ok(routing) => &routing.response_headers,
            Err(problem) => &problem.headers,
        };
        if let Some(sample) = &mut self.sample
            && let Some(version) = first(headers, "api-version")
        {
            version.clone_into(&mut sample.version);
        }

        let routing = routing?;
        self.call = routing.subset.map(Call::new);
        self.response_headers = routing.response_headers;
        Ok(())
    }

    fn wait_for(&mut self, awaiting: Awaiting) -> Next {
        self.awaiting = Some(awaiting);
        Next::Wait
    }

    /// Called when it is this request's turn to ask about its global rate limits.
    fn ask_global_limits(&mut self, exchange: &mut Exchange) -> Next {
        let route = self.route.clone();
        let Some(Awaiting::GlobalLimits(pending)) = self.awaiting.take() else {
            return Next::Wait;
        };
        let Some(limits) = route.as_ref().and_then(Route::limits) else {
            return Next::Wait;
        };

        match limits.ask_global(exchange, pending) {
            Ok(admission) => self.after_limits(exchange, admission),
            Err(problem) => self.refuse(problem),
        }
    }

    fn after_limits(&mut self, exchange: &mut Exchange, admission: Admission) -> Next {
        match admission {
            Admission::Granted(mut headers) => {
                self.response_headers.append(&mut headers);
                match self.failed_login.take() {
                    Some(problem) => self.refuse(problem),
                    None => self.dispatch(exchange),
                }
            }
            Admission::Pending(pending) => self.wait_for(Awaiting::GlobalLimits(pending)),
        }
    }

    /// Hands a request that the guards and the rate limits have admitted to whatever answers it:
    /// the parts of an aggregate, the cache or the service.
    fn dispatch(&mut self, exchange: &mut Exchange) -> Next {
        if let Some(mut aggregate) = self.aggregate.take() {
            aggregate.send_parts(exchange);
            return self.reply_or_wait_for_parts(aggregate);
        }

        let Some(cache) = &mut self.cache else {
            return self.start_call(exchange);
        };
        match cache.look_up(exchange) {
            Lookup::Answer(answer) => self.reply_or_refuse(answer),
            Lookup::Wait => Next::Wait,
            Lookup::Forward => self.start_call(exchange),
        }
    }

    fn reply_or_wait_for_parts(&mut self, aggregate: AggregateRequest) -> Next {
        match aggregate.answer() {
            Some(answer) => self.reply_or_refuse(answer),
            None => self.wait_for(Awaiting::Parts(aggregate)),
        }
    }

    fn reply_or_refuse(&mut self, answer: Result<Reply, Problem>) -> Next {
        match answer {
            Ok(reply) => self.reply(reply),
            Err(problem) => self.refuse(problem),
        }
    }

    fn start_call(&mut self, exchange: &mut Exchange) -> Next {
        let Some(call) = &mut self.call else {
            return Next::Proceed;
        };
        let timeout_ns = call.subset.protection.timeout_ns;

        if self.is_single_pass
            && let Some(listener) = self.route.as_ref().and_then(Route::guarded_listener)
            && let Some(by_subset) = &listener.router_headers
            && let Some(headers) = by_subset.get(&call.subset.name)
        {
            single_pass::instruct_router(exchange, headers);
        }

        match call.start(exchange) {
            Ok(Clearance::Granted) => {}
            Ok(Clearance::Queued) => return Next::Wait,
            Err(problem) => {
                return self.fall_back_or_refuse(exchange, problem, Failed::BeforeSending);
            }
        }

        // With no endpoints, Envoy's router would fail at once, before there is a body to replay.
        // So the request goes to the fallback service now.
        if self.original_request.is_some() && !exchange.has_endpoints() {
            call.finish(true);
            return self
                .fall_back(exchange, 503, Reason::NoEndpoints, Failed::BeforeSending)
                .unwrap_or(Next::Proceed);
        }

        self.watch_upload(exchange, timeout_ns);
        Next::Proceed
    }

    fn watch_upload(&mut self, exchange: &Exchange, timeout_ns: Option<u64>) {
        if let Some(timeout_ns) = timeout_ns
            && !self.has_no_body
            && self.upgrade_offer.is_none()
        {
            self.upload = Some(UploadWatch::start(exchange, timeout_ns, self.is_grpc));
        }
    }

    fn end_upload(&mut self) {
        self.upload = None;
        if let Some(call) = &mut self.call {
            call.note_upload_ended();
        }
    }

    /// Fails the request if its upload has stalled. The client may be at fault, so the circuit
    /// breaker does not count this failure.
    fn check_upload(&mut self, exchange: &mut Exchange) -> Next {
        let Some(upload) = &mut self.upload else {
            return Next::Wait;
        };
        if !upload.has_stalled(exchange) {
            return Next::Wait;
        }

        let detail = "The request's body did not move for as long as the timeout allows.";
        let problem = Problem::new(504, Reason::Timeout, detail.into());
        self.fall_back_or_refuse(exchange, problem, Failed::AfterSending)
    }
}

/// The refusal of a request that matched no route.
fn no_route(exchange: &Exchange) -> Problem {
    if exchange.request_method() == b"CONNECT" {
        let detail =
            "An HTTP port does not carry CONNECT. Declare the port of a proxy server as TCP.";
        return Problem::new(400, Reason::MalformedRequest, detail.into());
    }

    let detail =
        "This proxy has no route for the request. The Ready condition of the service says why.";
    Problem::new(503, Reason::NoRoute, detail.into())
}

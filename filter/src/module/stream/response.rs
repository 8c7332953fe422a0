//! The steps after a request was sent: recording the call's result, falling back, and adding
//! Bowline's headers to the response.

use super::{Failed, LIST_HEADERS, Next, Stream};
use crate::meter::Outcome;
use crate::module::abi::{Exchange, Side};
use crate::module::meters::Sample;
use crate::module::route::Route;
use crate::module::single_pass;
use crate::policy::FAILURE_GRPC_CODES;
use crate::reply::{Problem, Reason, never_connected};
use crate::{REASON_HEADER, UNDELIVERED_HEADER, cors, idempotency};

const SWITCHING_PROTOCOLS: u16 = 101;
/// An application chooses its status, and must not be able to make up new series in the metrics.
const HIGHEST_COUNTED_STATUS: u16 = 599;

/// What the headers of a response say about its result.
#[derive(Clone, Copy)]
struct ResponseStatus {
    http: u16,
    /// A gRPC response usually has its code in the trailers instead.
    grpc_code: Option<u16>,
    /// Set if a proxy made the response.
    reason: Option<Reason>,
}

impl ResponseStatus {
    fn read(exchange: &Exchange) -> Self {
        let http: u16 = exchange.number(Side::Response, ":status").unwrap_or(0);
        let grpc_code = exchange.number(Side::Response, "grpc-status");
        let reason = exchange.header(Side::Response, REASON_HEADER);
        Self {
            http: http.min(HIGHEST_COUNTED_STATUS),
            grpc_code,
            reason: reason.and_then(Reason::parse),
        }
    }

    /// The reason to give for a call that failed with this response. The service's sidecar may have
    /// made the response, and some of its reasons are passed on.
    fn failure_reason(self) -> Reason {
        match self.reason {
            Some(
                reason @ (Reason::RateLimited
                | Reason::RateLimitUnavailable
                | Reason::CallerNotAllowed
                | Reason::NoRoute),
            ) => reason,
            _ => Reason::UpstreamFailed,
        }
    }
}

impl Stream {
    /// Called when Envoy is about to answer the request itself, with its response code details.
    pub fn on_local_reply(&mut self, details: &str) -> Next {
        if details.starts_with("upstream_reset_after_response_started") {
            self.end_response(true);
        }
        self.local_reply_details = Some(details.into());
        Next::Proceed
    }

    pub fn on_response_headers(&mut self, exchange: &mut Exchange, end_of_stream: bool) -> Next {
        self.upload = None;

        let local_reply_details = self.local_reply_details.take();
        let is_local_reply = local_reply_details.is_some();
        if let Some(details) = &local_reply_details
            && let Some(next) = self.replace_local_reply(exchange, details)
        {
            return next;
        }

        // A reply by Envoy keeps its headers, since the listener has given it a reason.
        if !is_local_reply {
            self.remove_reserved_response_headers(exchange);
        }
        if self.is_single_pass {
            single_pass::restore_grpc_code(exchange);
        }
        if let Some(offer) = self.upgrade_offer {
            offer.restore_declined_status(exchange);
        }

        let status = ResponseStatus::read(exchange);
        if !is_local_reply {
            let call_failed = self.record_call_result(status);
            let reason = status.failure_reason();
            if call_failed
                && let Some(next) =
                    self.fall_back(exchange, status.http, reason, Failed::AfterSending)
            {
                return next;
            }
        }

        // The application's own CORS headers could allow more than the policy does.
        if !self.cors_headers.is_empty() {
            for name in cors::GRANTS {
                exchange.remove_header(Side::Response, name);
            }
        }
        if let Some(cache) = &mut self.cache
            && let Some(stored) = cache.on_response_headers(exchange, status.http, end_of_stream)
        {
            return self.reply(stored);
        }

        self.record_response(status);
        self.is_upgraded = status.http == SWITCHING_PROTOCOLS;
        self.add_response_headers(exchange, status);
        if let Some(offer) = self.upgrade_offer {
            offer.hide_declined_status(exchange, status.http);
        }
        Next::Proceed
    }

    pub fn on_response_body(&mut self, exchange: &mut Exchange, end_of_stream: bool) -> Next {
        if let Some(cache) = &mut self.cache {
            cache.on_response_body(exchange, end_of_stream);
        }
        Next::Proceed
    }

    pub fn on_response_trailers(&mut self, exchange: &mut Exchange) -> Next {
        let grpc_code = exchange.number(Side::ResponseTrailers, "grpc-status");
        if let Some(cache) = &mut self.cache {
            match grpc_code {
                None | Some(0) => cache.store_recording(),
                Some(_) => cache.give_up(),
            }
        }

        self.end_response(self.is_grpc_failure(grpc_code));
        Next::Proceed
    }

    fn remove_reserved_response_headers(&self, exchange: &mut Exchange) {
        let Some(route) = &self.route else {
            return;
        };

        // A request with an idempotency key went through the agent. The agent has removed the
        // application's reserved headers, and may have set its own.
        if let Route::Inbound(inbound) = route
            && inbound.policy.idempotency.is_some()
            && exchange.has_request_header(idempotency::KEY_HEADER)
        {
            return;
        }

        if route.leads_to_application() {
            exchange.remove_reserved_headers(Side::Response, &[]);
        } else if matches!(route, Route::Outbound(_) | Route::Rule { .. }) {
            exchange.remove_header(Side::Response, UNDELIVERED_HEADER);
        }
    }

    fn add_response_headers(&mut self, exchange: &mut Exchange, status: ResponseStatus) {
        if status.reason.is_none()
            && let Some(reason) = &self.fallback_reason
        {
            exchange.set_header(Side::Response, REASON_HEADER, reason.as_bytes());
        }

        let own_headers = self.response_headers.drain(..);
        let cors_headers = self.cors_headers.drain(..);
        for (name, value) in own_headers.chain(cors_headers) {
            if LIST_HEADERS.contains(&name.as_str()) {
                exchange.append_to_header(Side::Response, &name, &value);
            } else {
                exchange.set_header(Side::Response, &name, value.as_bytes());
            }
        }
    }

    fn is_result_in_trailers(&self, status: ResponseStatus) -> bool {
        self.is_grpc && status.grpc_code.is_none()
    }

    /// Tells the circuit breaker what the response's headers show. Returns whether the call failed.
    fn record_call_result(&mut self, status: ResponseStatus) -> bool {
        let is_result_in_trailers = self.is_result_in_trailers(status);
        let Some(call) = &mut self.call else {
            return false;
        };

        // A client can use up its share of idempotency keys, which says nothing about the service.
        if status.reason == Some(Reason::IdempotencyUnavailable) {
            call.return_permit();
        }

        let subset = &call.subset;
        let failed = subset.is_failure(status.http) || subset.is_grpc_failure(status.grpc_code);
        if is_result_in_trailers && !failed {
            call.note_response_began();
        } else {
            call.finish(failed);
        }

        // A WebSocket is no longer a call, and could hold its place in the bulkhead for days.
        if status.http == SWITCHING_PROTOCOLS {
            call.leave_bulkhead();
        }
        failed
    }

    /// Counts the response in the meter, unless its trailers may still show a failure.
    fn record_response(&mut self, status: ResponseStatus) {
        let outcome = Outcome {
            status: status.http,
            reason: status.reason,
            failed: status.http >= 500 || self.is_grpc_failure(status.grpc_code),
        };

        if self.is_result_in_trailers(status)
            && let Some(sample) = &mut self.sample
        {
            sample.set_outcome(outcome);
        } else {
            self.record_outcome(outcome);
        }
    }

    fn is_grpc_failure(&self, code: Option<u16>) -> bool {
        match &self.call {
            Some(call) => call.subset.is_grpc_failure(code),
            None => code.is_some_and(|code| FAILURE_GRPC_CODES.contains(&code)),
        }
    }

    /// Records how a response ended, after its headers have been passed on.
    fn end_response(&mut self, failed: bool) {
        self.is_notable |= failed;

        if failed && let Some(cache) = &mut self.cache {
            cache.give_up();
        }
        if let Some(call) = &mut self.call {
            call.finish(failed);
        }
        // Dropping the sample records it in the meter.
        if let Some(mut sample) = self.sample.take() {
            sample.outcome.failed |= failed;
        }
    }

    /// Replaces a reply by Envoy with Bowline's description of the problem, or with the fallback.
    /// Returns `None` if Envoy's reply is to be sent as it is.
    fn replace_local_reply(&mut self, exchange: &mut Exchange, details: &str) -> Option<Next> {
        let status = exchange.number(Side::Response, ":status").unwrap_or(0);
        if let Some(problem) = Problem::from_transcoder(details, status) {
            return Some(self.refuse(problem));
        }

        // A proxy has the clusters only of the services that it may call.
        if let Some(Route::Outbound(outbound)) = &self.route
            && self.fallback_reason.is_some()
            && details == "cluster_not_found"
        {
            let service = &outbound.policy.service;
            let detail =
                format!("{service} failed, and its fallback service does not allow this caller.");
            return Some(self.refuse(Problem::new(503, Reason::UpstreamFailed, detail)));
        }
        if let Some(Route::Rule { policy, meter }) = &self.route
            && policy.is_meshed
            && details == "cluster_not_found"
        {
            let detail = format!(
                "A route leads to {}, which does not list this caller in spec.allow.",
                policy.service
            );
            self.sample = Some(Sample::begin(meter));
            return Some(self.refuse(Problem::new(403, Reason::CallerNotAllowed, detail)));
        }

        let mut problem = Problem::from_envoy(details, &self.describe_upstream())?;
        if matches!(self.route, Some(Route::Inbound(_))) && never_connected(details) {
            let undelivered = (UNDELIVERED_HEADER.into(), "true".into());
            problem.headers.push(undelivered);
        }
        if let Some(call) = &mut self.call {
            call.finish(true);
        }
        Some(self.fall_back_or_refuse(exchange, problem, Failed::AfterSending))
    }

    /// Names where the request was going, as the subject of a sentence.
    fn describe_upstream(&self) -> String {
        match &self.route {
            Some(Route::Outbound(outbound)) if self.fallback_reason.is_some() => {
                format!("The fallback service of {}", outbound.policy.service)
            }
            Some(Route::Outbound(outbound)) => outbound.policy.service.clone(),
            Some(Route::Rule { policy, .. }) => policy.service.clone(),
            Some(Route::Inbound(inbound)) => {
                format!("The application of {}", inbound.policy.service)
            }
            _ => "The service".into(),
        }
    }
}

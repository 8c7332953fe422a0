//! One request and its response, from hook to hook.

use std::sync::Arc;

use super::abi::{Exchange, Side};
use super::call::Call;
use super::edge;
use super::fallback::{self, Original};
use super::inbound::Guard;
use super::limits::Admission;
use super::metrics::Counter;
use super::outbound::Router;
use crate::limit::Decision;
use crate::policy::{Fallback, Policy};
use crate::reply::{HeaderList, Problem, Reason, Reply, never_connected};
use crate::{REASON_HEADER, UNDELIVERED_HEADER};

/// UNKNOWN, DEADLINE_EXCEEDED, UNIMPLEMENTED, INTERNAL, UNAVAILABLE and DATA_LOSS.
const GRPC_SERVER_FAULTS: [u16; 6] = [2, 4, 12, 13, 14, 15];

/// A route's policy, joined to its state.
#[derive(Clone)]
pub enum Route {
    Outbound(Arc<Router>),
    Inbound(Arc<Guard>),
    Edge { trusted_hops: u8 },
    Forward,
    Refuse { status: u16, reason: Reason, detail: String },
}

impl From<Policy> for Route {
    fn from(policy: Policy) -> Self {
        match policy {
            Policy::Outbound(policy) => Self::Outbound(Arc::new(Router::new(*policy))),
            Policy::Inbound(policy) => Self::Inbound(Arc::new(Guard::new(policy))),
            Policy::Edge { trusted_hops } => Self::Edge { trusted_hops },
            Policy::Forward => Self::Forward,
            Policy::Refuse { status, reason, detail } => Self::Refuse { status, reason, detail },
        }
    }
}

/// The kind of listener that a request came in on.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Entrance {
    #[default]
    Socket,
    /// The caller named one pod, so the service's versions, circuit and fallback do not apply.
    Direct,
    /// An earlier pass of this filter has removed whatever headers a client forged.
    Door,
}

/// What Envoy is to do after a hook.
pub enum Next {
    Proceed,
    /// Until the operator answers, or the bulkhead has room.
    Wait,
    /// In place of the call or of its response.
    Reply(Reply),
    /// Drop the response, and run the request again.
    Replay,
}

#[derive(Default)]
pub struct Stream {
    entrance: Entrance,
    grpc: bool,
    route: Option<Route>,
    asked: Option<Decision>,
    call: Option<Call>,
    /// Kept only where there is a fallback service.
    original: Option<Original>,
    /// Why the request went to the fallback service.
    diverted: Option<String>,
    /// Owed to the response, whoever makes it.
    headers: HeaderList,
    /// Envoy's response code details, if it answers by itself.
    local_reply: Option<String>,
}

impl Stream {
    pub fn new(entrance: Entrance) -> Self {
        Self { entrance, ..Self::default() }
    }

    pub fn on_request(&mut self, exchange: &mut Exchange, complete: bool) -> Next {
        self.grpc = exchange.first(Side::Request, "content-type").is_some_and(is_grpc);
        self.route = exchange.route();
        let admission = self.admit(exchange, complete);
        self.go_on(exchange, admission)
    }

    pub fn on_request_body(&mut self, exchange: &Exchange, complete: bool) {
        self.original.iter_mut().for_each(|original| original.on_body(exchange, complete));
    }

    /// The operator has answered about the global limits, or has failed to.
    pub fn on_answer(&mut self, exchange: &mut Exchange, body: &[u8]) -> Next {
        let (limits, decision) = match (&self.route, self.asked.take()) {
            (Some(Route::Inbound(guard)), Some(decision)) => (&guard.limits, decision),
            (Some(Route::Outbound(router)), Some(decision)) => (&router.gateway_limits, decision),
            _ => return Next::Wait,
        };
        let admission = limits.hear(exchange, decision, body).map(Admission::Granted);
        self.go_on(exchange, admission)
    }

    fn admit(&mut self, exchange: &mut Exchange, complete: bool) -> Result<Admission, Problem> {
        match &self.route {
            Some(Route::Inbound(guard)) => return guard.admit(exchange),
            Some(Route::Outbound(router)) if self.entrance == Entrance::Direct => {
                exchange.remove_reserved(Side::Request, &[]);
                router.route_to_pod(exchange);
            }
            Some(Route::Outbound(router)) => {
                self.diverted = fallback::accept_replay(exchange);
                if self.diverted.is_none() {
                    exchange.remove_reserved(
                        Side::Request,
                        if self.entrance == Entrance::Door { &edge::HEADERS } else { &[] },
                    );
                    self.original = router.has_fallback_service.then(|| Original::of(exchange, complete));
                    let (subset, headers) = router.route(exchange)?;
                    (self.call, self.headers) = (subset.map(Call::new), headers);
                    return edge::admit(exchange, &router.gateway_limits);
                }
            }
            Some(Route::Edge { trusted_hops }) => edge::annotate(exchange, *trusted_hops),
            Some(Route::Forward) => exchange.remove_reserved(Side::Request, &[]),
            Some(Route::Refuse { status, reason, detail }) => {
                return Err(Problem::new(*status, *reason, detail.clone()));
            }
            None => {
                let detail = "This proxy has no route for the request. The Ready condition of the service says why.";
                return Err(Problem::new(503, Reason::NoRoute, detail.into()));
            }
        }
        Ok(Admission::Granted(Vec::new()))
    }

    fn go_on(&mut self, exchange: &mut Exchange, admission: Result<Admission, Problem>) -> Next {
        match admission {
            Ok(Admission::Granted(mut headers)) => {
                self.headers.append(&mut headers);
                self.start_call(exchange)
            }
            Ok(Admission::Asked(decision)) => {
                self.asked = Some(decision);
                Next::Wait
            }
            Err(problem) => self.refuse(problem),
        }
    }

    /// Also runs when the bulkhead wakes the stream.
    pub fn start_call(&mut self, exchange: &mut Exchange) -> Next {
        let Some(call) = &mut self.call else { return Next::Proceed };
        match call.start(exchange) {
            // The router would fail at once, before there is a body to replay.
            Ok(true) if self.original.is_some() && !exchange.has_endpoints() => {
                call.finish(exchange, true);
                self.fall_back(exchange, Reason::NoEndpoints, false).unwrap_or(Next::Proceed)
            }
            Ok(true) => Next::Proceed,
            Ok(false) => Next::Wait,
            Err(problem) => self.fall_back(exchange, problem.reason, false).unwrap_or_else(|| self.refuse(problem)),
        }
    }

    pub fn on_local_reply(&mut self, exchange: &Exchange, details: &str) {
        if details.starts_with("upstream_reset_after_response_started") {
            self.finish(exchange, true);
        }
        self.local_reply = Some(details.into());
    }

    pub fn on_response(&mut self, exchange: &mut Exchange) -> Next {
        if let Some(details) = self.local_reply.take() {
            return self.restate(exchange, &details).unwrap_or(Next::Proceed);
        }
        match &self.route {
            Some(Route::Inbound(_)) => exchange.remove_reserved(Side::Response, &[]),
            Some(Route::Outbound(_)) => exchange.remove(Side::Response, UNDELIVERED_HEADER),
            _ => {}
        }
        if self.judge(exchange)
            && let Some(next) = self.fall_back(exchange, cause(exchange), true)
        {
            return next;
        }
        if let Some(reason) = self.diverted.as_ref().filter(|_| exchange.first(Side::Response, REASON_HEADER).is_none())
        {
            exchange.set(Side::Response, REASON_HEADER, reason.as_bytes());
        }
        for (name, value) in std::mem::take(&mut self.headers) {
            match name.as_str() {
                "vary" | "link" | "ratelimit" | "ratelimit-policy" => exchange.append(Side::Response, &name, &value),
                _ => exchange.set(Side::Response, &name, value.as_bytes()),
            }
        }
        Next::Proceed
    }

    /// Whether the response's headers show that the call failed.
    fn judge(&mut self, exchange: &Exchange) -> bool {
        let Some(call) = &mut self.call else { return false };
        let (status, code) =
            (exchange.number(Side::Response, ":status"), exchange.number(Side::Response, "grpc-status"));
        let failed = status.is_some_and(|status| call.subset.is_failure(status)) || is_server_fault(code);
        if self.grpc && code.is_none() && !failed {
            call.answered()
        } else {
            call.finish(exchange, failed)
        }
        // A WebSocket is no call any more, and could hold its place for days.
        if status == Some(101) {
            call.leave();
        }
        failed
    }

    pub fn on_trailers(&mut self, exchange: &Exchange) {
        self.finish(exchange, is_server_fault(exchange.number(Side::ResponseTrailers, "grpc-status")));
    }

    fn restate(&mut self, exchange: &mut Exchange, details: &str) -> Option<Next> {
        let target = match &self.route {
            Some(Route::Outbound(router)) if self.diverted.is_some() => {
                let detail =
                    format!("{} failed, and its fallback service does not allow this caller.", router.policy.service);
                if details == "cluster_not_found" {
                    return Some(self.refuse(Problem::new(503, Reason::UpstreamFailed, detail)));
                }
                format!("The fallback service of {}", router.policy.service)
            }
            Some(Route::Outbound(router)) => router.policy.service.clone(),
            Some(Route::Inbound(guard)) => format!("The application of {}", guard.policy.service),
            _ => "The service".into(),
        };
        let mut problem = Problem::from_envoy(details, &target)?;
        if matches!(self.route, Some(Route::Inbound(_))) && never_connected(details) {
            problem.headers.push((UNDELIVERED_HEADER.into(), "true".into()));
        }
        self.finish(exchange, true);
        Some(self.fall_back(exchange, problem.reason, true).unwrap_or_else(|| self.refuse(problem)))
    }

    fn finish(&mut self, exchange: &Exchange, failed: bool) {
        self.call.iter_mut().for_each(|call| call.finish(exchange, failed));
    }

    fn refuse(&mut self, mut problem: Problem) -> Next {
        problem.headers.append(&mut self.headers);
        Next::Reply(problem.into_reply(self.grpc))
    }

    /// `None` if no fallback can answer. `sent`: the router has had the request.
    fn fall_back(&mut self, exchange: &mut Exchange, reason: Reason, sent: bool) -> Option<Next> {
        let subset = self.call.as_ref()?.subset.clone();
        let next = match subset.protection.fallback.as_ref()? {
            // A gRPC client could not read a fixed HTTP response, so it gets the failure itself.
            Fallback::Response(_) if self.grpc => return None,
            Fallback::Response(response) => {
                let mut reply = Reply::fallback(response, reason);
                reply.headers.append(&mut self.headers);
                Next::Reply(reply)
            }
            Fallback::Service(door) if sent => {
                self.original.as_ref()?.prepare_replay(exchange, door, reason).then_some(Next::Replay)?
            }
            Fallback::Service(door) => {
                self.original.take()?.divert(exchange, door);
                (self.diverted, self.headers) = (Some(reason.as_str().into()), Vec::new());
                Next::Proceed
            }
        };
        self.call = None;
        subset.count(exchange, Counter::Fallbacks, reason.as_str());
        Some(next)
    }
}

fn is_server_fault(grpc_status: Option<u16>) -> bool {
    grpc_status.is_some_and(|code| GRPC_SERVER_FAULTS.contains(&code))
}

fn is_grpc(content_type: &[u8]) -> bool {
    content_type == b"application/grpc" || content_type.starts_with(b"application/grpc+")
}

/// Why a call failed that did get a response, which may be the other sidecar's own.
fn cause(exchange: &Exchange) -> Reason {
    let stated = exchange.first(Side::Response, REASON_HEADER);
    [Reason::RateLimited, Reason::RateLimitUnavailable, Reason::CallerNotAllowed, Reason::NoRoute]
        .into_iter()
        .find(|reason| stated == Some(reason.as_str().as_bytes()))
        .unwrap_or(Reason::UpstreamFailed)
}

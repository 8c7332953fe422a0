//! One request and its response, from hook to hook.

use std::sync::Arc;

use super::abi::{Exchange, Side};
use super::inbound::Guard;
use super::outbound::{Call, Router};
use crate::policy::Policy;
use crate::reply::{HeaderList, Problem, Reason, Reply, never_connected};
use crate::{REASON_HEADER, UNDELIVERED_HEADER};

/// UNKNOWN, DEADLINE_EXCEEDED, UNIMPLEMENTED, INTERNAL, UNAVAILABLE and DATA_LOSS.
const GRPC_SERVER_FAULTS: [u16; 6] = [2, 4, 12, 13, 14, 15];

/// A route's policy, joined to its state.
#[derive(Clone)]
pub enum Route {
    Outbound(Arc<Router>),
    Inbound(Arc<Guard>),
    Forward,
    Refuse { status: u16, reason: Reason, detail: String },
}

impl From<Policy> for Route {
    fn from(policy: Policy) -> Self {
        match policy {
            Policy::Outbound(policy) => Self::Outbound(Arc::new(Router::new(*policy))),
            Policy::Inbound(policy) => Self::Inbound(Arc::new(Guard::new(policy))),
            Policy::Forward => Self::Forward,
            Policy::Refuse { status, reason, detail } => Self::Refuse { status, reason, detail },
        }
    }
}

#[derive(Default)]
pub struct Stream {
    /// The caller named one pod, so the service's versions, circuit and fallback do not apply.
    direct: bool,
    grpc: bool,
    route: Option<Route>,
    call: Option<Call>,
    /// Owed to the response, whoever makes it.
    headers: HeaderList,
    /// Envoy's response code details, if it answers by itself.
    local_reply: Option<String>,
}

impl Stream {
    pub fn new(direct: bool) -> Self {
        Self { direct, ..Self::default() }
    }

    /// A reply takes the place of the call.
    pub fn on_request(&mut self, exchange: &mut Exchange) -> Option<Reply> {
        self.grpc = exchange.first(Side::Request, "content-type").is_some_and(is_grpc);
        self.route = exchange.route();
        let problem = self.admit(exchange).err()?;
        Some(if problem.reason == Reason::CircuitOpen { self.fail(problem) } else { self.refuse(problem) })
    }

    fn admit(&mut self, exchange: &mut Exchange) -> Result<(), Problem> {
        match &self.route {
            Some(Route::Inbound(guard)) => self.headers = guard.admit(exchange)?,
            Some(Route::Outbound(router)) => {
                exchange.remove_reserved(Side::Request, None);
                if self.direct {
                    router.route_to_pod(exchange);
                } else {
                    let subset;
                    (subset, self.headers) = router.route(exchange)?;
                    self.call = Some(router.begin(subset)?);
                }
            }
            Some(Route::Forward) => exchange.remove_reserved(Side::Request, None),
            Some(Route::Refuse { status, reason, detail }) => {
                return Err(Problem::new(*status, *reason, detail.clone()));
            }
            None => {
                let detail = "This proxy has no route for the request. The Ready condition of the service says why.";
                return Err(Problem::new(503, Reason::NoRoute, detail.into()));
            }
        }
        Ok(())
    }

    pub fn on_local_reply(&mut self, details: &str) {
        if details.starts_with("upstream_reset_after_response_started") {
            self.finish(true);
        }
        self.local_reply = Some(details.into());
    }

    /// A reply takes the place of the response.
    pub fn on_response(&mut self, exchange: &mut Exchange) -> Option<Reply> {
        if let Some(details) = self.local_reply.take() {
            return self.restate(&details);
        }
        match &self.route {
            Some(Route::Inbound(_)) => exchange.remove_reserved(Side::Response, None),
            Some(Route::Outbound(router)) => {
                exchange.remove(Side::Response, UNDELIVERED_HEADER);
                let failed = exchange.number(Side::Response, ":status").is_some_and(|status| router.is_failure(status));
                match (exchange.number(Side::Response, "grpc-status"), &mut self.call) {
                    (None, Some(call)) if self.grpc && !failed => call.answered(),
                    (code, _) => self.finish(failed || code.is_some_and(|code| GRPC_SERVER_FAULTS.contains(&code))),
                }
                if failed && let Some(reply) = self.fallback(cause(exchange)) {
                    return Some(reply);
                }
            }
            _ => {}
        }
        for (name, value) in std::mem::take(&mut self.headers) {
            match name.as_str() {
                "vary" | "link" | "ratelimit" | "ratelimit-policy" => exchange.append(Side::Response, &name, &value),
                _ => exchange.set(Side::Response, &name, value.as_bytes()),
            }
        }
        None
    }

    pub fn on_trailers(&mut self, exchange: &Exchange) {
        let code = exchange.number(Side::ResponseTrailers, "grpc-status");
        self.finish(code.is_some_and(|code| GRPC_SERVER_FAULTS.contains(&code)));
    }

    fn restate(&mut self, details: &str) -> Option<Reply> {
        let target = match &self.route {
            Some(Route::Outbound(router)) => router.policy.service.clone(),
            Some(Route::Inbound(guard)) => format!("The application of {}", guard.policy.service),
            _ => "The service".into(),
        };
        let mut problem = Problem::from_envoy(details, &target)?;
        if matches!(self.route, Some(Route::Inbound(_))) && never_connected(details) {
            problem.headers.push((UNDELIVERED_HEADER.into(), "true".into()));
        }
        self.finish(true);
        Some(self.fail(problem))
    }

    fn finish(&mut self, failed: bool) {
        if let Some(call) = self.call.take() {
            call.finish(failed);
        }
    }

    fn fail(&mut self, problem: Problem) -> Reply {
        self.fallback(problem.reason).unwrap_or_else(|| self.refuse(problem))
    }

    fn refuse(&mut self, mut problem: Problem) -> Reply {
        problem.headers.append(&mut self.headers);
        problem.into_reply(self.grpc)
    }

    /// A gRPC client could not read a fixed HTTP response, so it gets the failure itself.
    fn fallback(&mut self, reason: Reason) -> Option<Reply> {
        let Some(Route::Outbound(router)) = &self.route else { return None };
        let fallback = router.policy.fallback.as_ref().filter(|_| !self.grpc && !self.direct)?;
        let mut reply = Reply::fallback(fallback, reason);
        reply.headers.append(&mut self.headers);
        Some(reply)
    }
}

fn is_grpc(content_type: &[u8]) -> bool {
    content_type == b"application/grpc" || content_type.starts_with(b"application/grpc+")
}

/// Why a call failed that did get a response, which may be the other sidecar's own.
fn cause(exchange: &Exchange) -> Reason {
    let stated = exchange.first(Side::Response, REASON_HEADER);
    [Reason::RateLimited, Reason::CallerNotAllowed, Reason::NoRoute]
        .into_iter()
        .find(|reason| stated == Some(reason.as_str().as_bytes()))
        .unwrap_or(Reason::UpstreamFailed)
}

//! The state of one request and its response, which lasts from one of Envoy's hooks to the next.

mod request;
mod response;

use super::abi::Exchange;
use super::aggregate::AggregateRequest;
use super::cache::CacheTransaction;
use super::call::Call;
use super::fallback::OriginalRequest;
use super::guarded_listener::{ParsedRequest, PendingCredential};
use super::limits::PendingLimits;
use super::meters::Sample;
use super::preserve::UpgradeOffer;
use super::route::Route;
use super::upload::UploadWatch;
use crate::meter::Outcome;
use crate::policy::Fallback;
use crate::reply::{HeaderList, Problem, Reason, Reply};

/// Bowline appends to these headers of a response. It replaces any other header that it sets.
const LIST_HEADERS: [&str; 4] = ["vary", "link", "ratelimit", "ratelimit-policy"];

/// The kind of listener that a request came in on.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum ListenerKind {
    /// An ordinary listener, which takes connections from the network.
    #[default]
    Socket,
    /// A listener for one pod's address. The caller named that pod, so the service's versions,
    /// circuit breaker and fallback do not apply.
    Direct,
    /// A service listener or a guarded listener. Requests reach it from within Envoy, after an
    /// earlier pass of this filter has removed whatever headers a client forged.
    Internal,
    /// An internal listener of `bowline dev`, which stands in for the address of a Service.
    DevFrontend,
}

impl ListenerKind {
    fn is_internal(self) -> bool {
        matches!(self, Self::Internal | Self::DevFrontend)
    }

    /// Whether a request is addressed to a Service, and so follows the routes on it.
    fn follows_routes(self) -> bool {
        matches!(self, Self::Socket | Self::DevFrontend)
    }
}

/// The filter's own configuration in one filter chain of a listener.
#[derive(Clone, Copy)]
pub struct ListenerConfig {
    pub kind: ListenerKind,
    pub is_traced: bool,
}

/// What Envoy must do after a hook.
pub enum Next {
    Proceed,
    /// Hold the request until a callout is answered or a waker wakes the stream.
    Wait,
    /// Send this reply in place of the call or of its response.
    Reply(Reply),
    /// Drop the response, and run the request again.
    Replay,
}

/// The answer that a stream is waiting for.
enum Awaiting {
    Credential(PendingCredential),
    GlobalLimits(PendingLimits),
    Parts(AggregateRequest),
}

/// How far a request had got when its call failed.
#[derive(Clone, Copy, PartialEq)]
enum Failed {
    BeforeSending,
    /// Envoy's router has already had the request.
    AfterSending,
}

#[derive(Default)]
pub struct Stream {
    listener_kind: ListenerKind,
    is_traced: bool,
    is_grpc: bool,
    /// Whether `route` is that of a guarded listener, although this is a gateway's own listener.
    is_single_pass: bool,
    route: Option<Route>,
    upgrade_offer: Option<UpgradeOffer>,
    parsed_request: Option<ParsedRequest>,
    /// The refusal of the request's credentials, kept while the rate limits count the attempt.
    failed_login: Option<Problem>,
    /// Set while the body of a request with a timeout is being sent, until the response begins.
    upload: Option<UploadWatch>,
    awaiting: Option<Awaiting>,
    /// An aggregate whose parts have not been sent yet.
    aggregate: Option<AggregateRequest>,
    cache: Option<CacheTransaction>,
    call: Option<Call>,
    sample: Option<Sample>,
    has_no_body: bool,
    /// How much of the request's body has arrived.
    body_bytes: u64,
    is_upgraded: bool,
    /// The request failed or was refused, and the access log has not been told yet.
    pub is_notable: bool,
    /// Kept only if the route has a fallback service.
    original_request: Option<OriginalRequest>,
    /// Set if the request went to the fallback service, and says why.
    fallback_reason: Option<String>,
    /// Headers to add to the response, unless a fallback service makes it.
    response_headers: HeaderList,
    /// Headers to add to the response, whoever makes it.
    cors_headers: HeaderList,
    /// Envoy's response code details, if Envoy itself answers the request.
    local_reply_details: Option<String>,
}

impl Stream {
    pub fn new(listener: ListenerConfig) -> Self {
        Self {
            listener_kind: listener.kind,
            is_traced: listener.is_traced,
            ..Self::default()
        }
    }

    fn leads_to_application(&self) -> bool {
        self.route.as_ref().is_some_and(Route::leads_to_application)
    }

    /// Counts the request in its service's meter. Only the first outcome counts.
    fn record_outcome(&mut self, outcome: Outcome) {
        self.is_notable |= outcome.failed || outcome.reason.is_some();

        // Dropping the sample records it in the meter.
        if let Some(mut sample) = self.sample.take() {
            sample.set_outcome(outcome);
        }
    }

    fn drop_cache_transaction(&mut self) {
        if let Some(mut cache) = self.cache.take() {
            cache.give_up();
        }
    }

    /// Answers the request from the filter.
    fn reply(&mut self, mut reply: Reply) -> Next {
        self.upload = None;
        self.record_outcome(Outcome {
            status: reply.status,
            reason: reply.reason,
            failed: reply.status >= 500,
        });
        self.drop_cache_transaction();

        // A response from the cache may already have some of the headers that Bowline sets.
        reply.headers.retain(|(name, _)| !self.will_replace(name));
        let own_headers = self.response_headers.drain(..);
        let cors_headers = self.cors_headers.drain(..);
        reply.headers.extend(own_headers.chain(cors_headers));
        Next::Reply(reply)
    }

    fn will_replace(&self, header: &str) -> bool {
        let is_set = self.response_headers.iter().any(|(name, _)| name == header);
        is_set && !LIST_HEADERS.contains(&header)
    }

    fn refuse(&mut self, problem: Problem) -> Next {
        self.reply(problem.into_reply(self.is_grpc))
    }

    fn fall_back_or_refuse(
        &mut self,
        exchange: &mut Exchange,
        problem: Problem,
        when: Failed,
    ) -> Next {
        match self.fall_back(exchange, problem.status, problem.reason, when) {
            Some(next) => next,
            None => self.refuse(problem),
        }
    }

    /// Hands a request whose call failed with `status` to its fallback. Returns `None` if there is
    /// no fallback, or if the fallback cannot answer this request.
    fn fall_back(
        &mut self,
        exchange: &mut Exchange,
        status: u16,
        reason: Reason,
        when: Failed,
    ) -> Option<Next> {
        let subset = self.call.as_ref()?.subset.clone();
        let fallback = subset.protection.fallback.as_ref()?;
        let failure = Outcome {
            status,
            reason: Some(reason),
            failed: true,
        };
        if let Some(cache) = &self.cache {
            cache.remove_conditions(exchange);
        }

        let next = match fallback {
            // A gRPC client could not read a fixed HTTP response, so it gets the failure itself.
            Fallback::Response(_) if self.is_grpc => return None,
            Fallback::Response(response) => {
                // The meter must count the failure, and not the status of the fixed response.
                self.record_outcome(failure);
                self.reply(Reply::fallback(response, reason))
            }
            Fallback::Service(cluster) => match when {
                Failed::BeforeSending => self.divert_to(exchange, cluster, reason)?,
                Failed::AfterSending => self.replay_to(exchange, cluster, reason)?,
            },
        };

        self.call = None;
        self.drop_cache_transaction();
        self.record_outcome(failure);
        subset.count_fallback(reason);
        Some(next)
    }

    /// Points a request that has not been sent at the fallback service.
    fn divert_to(
        &mut self,
        exchange: &mut Exchange,
        cluster: &str,
        reason: Reason,
    ) -> Option<Next> {
        self.original_request.take()?.divert(exchange, cluster);
        self.fallback_reason = Some(reason.as_str().into());
        self.response_headers = Vec::new();
        Some(Next::Proceed)
    }

    /// Has Envoy run a request that was already sent again, this time to the fallback service.
    fn replay_to(&self, exchange: &mut Exchange, cluster: &str, reason: Reason) -> Option<Next> {
        // Envoy has turned such a request into gRPC, and would not turn the answer back.
        if !self.is_grpc
            && let Some(listener) = self.route.as_ref()?.guarded_listener()
            && listener.transcodes_to_grpc
        {
            return None;
        }

        let original = self.original_request.as_ref()?;
        if !original.can_replay(exchange, self.body_bytes) {
            return None;
        }
        original.prepare_replay(exchange, cluster, reason);
        Some(Next::Replay)
    }
}

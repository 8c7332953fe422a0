//! The service behind `Global` rate limits. Its buckets are in the leader's memory, or in Redis.

mod leader;
mod redis;
mod redis_connection;
mod redis_url;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bowline_filter::bucket::{self, Digest};
use bowline_filter::global::{Grant, LoanAnswer, LoanQuestion, PATH, TIMEOUT_MS};
use bowline_filter::limit::Limiter;
use bowline_filter::loan::Wish;
use http::{Request, Response, StatusCode};
use hyper::body::Incoming;

pub use self::leader::{Leader, Replicas};
pub use self::redis::Redis;
pub use self::redis_connection::Settings;
use super::service_index::ServiceIndex;
use crate::pki::Peer;
use crate::protocol::MAX_LIMIT_QUESTION_BYTES;
use crate::util::net::{self, Body};

/// How long Redis or the leader may take. It is shorter than the proxy's own timeout, so that the
/// proxy still gets an answer when the store fails.
const STORE_DEADLINE: Duration = Duration::from_millis(TIMEOUT_MS / 2);

/// Where the buckets of global limits, and idempotency keys, are kept.
pub enum Store {
    /// In the leader's memory. `None` means that this process has no other replicas.
    Memory(Option<Leader>),
    Redis(Redis),
}

impl Store {
    /// The leader, if the store is in its memory and it is another replica.
    pub(super) fn remote_leader(&self) -> Option<&Leader> {
        match self {
            Self::Memory(Some(leader)) if !leader.is_this_replica() => Some(leader),
            _ => None,
        }
    }
}

/// The response to a replica that has forwarded a question to this one, which is not the leader.
pub(super) fn respond_not_leader() -> Response<Body> {
    let message = "this replica is not the leader";
    net::respond(StatusCode::MISDIRECTED_REQUEST, message)
}

pub struct Service {
    service_index: Arc<ServiceIndex>,
    store: Arc<Store>,
    /// The buckets in memory measure time from this instant.
    started: Instant,
}

impl Service {
    pub fn new(service_index: Arc<ServiceIndex>, store: Arc<Store>) -> Self {
        Self {
            service_index,
            store,
            started: Instant::now(),
        }
    }

    pub async fn serve(&self, peer: &Peer, request: Request<Incoming>) -> Response<Body> {
        let body = net::read(request.into_body(), MAX_LIMIT_QUESTION_BYTES)
            .await
            .unwrap_or_default();
        let Ok(asked) = serde_json::from_slice::<LoanQuestion>(&body) else {
            let message = "the body is not a valid question about rate limits";
            return net::respond(StatusCode::BAD_REQUEST, message);
        };

        if let Peer::Pod(pod) = peer
            && !self.service_index.may_ask(pod, &asked.question.service)
        {
            let message = "the pod is neither a replica nor a gateway of the service";
            return net::respond(StatusCode::FORBIDDEN, message);
        }

        let answer = match (self.store.remote_leader(), peer) {
            (None, _) => self.decide(&asked).await,
            (Some(leader), Peer::Pod(_)) => leader.ask(PATH, body, STORE_DEADLINE).await.flatten(),
            (Some(_), Peer::Operator) => return respond_not_leader(),
        };
        net::respond_json(StatusCode::OK, &answer)
    }

    /// Takes a token from each limit that the question names, and makes the loans that it asks for.
    /// Returns `None` if Redis fails.
    async fn decide(&self, asked: &LoanQuestion) -> LoanAnswer {
        let claims = self.service_index.claims(&asked.question);
        let grants = match &*self.store {
            Store::Redis(redis) if !claims.is_empty() => {
                redis.take_and_lend(asked, &claims).await.ok()?
            }
            _ => self.take_and_lend_in_memory(asked, &claims),
        };

        let mut grants_by_name = BTreeMap::new();
        for ((limiter, _), grant) in claims.iter().zip(grants) {
            grants_by_name.insert(limiter.limit.name.clone(), grant);
        }
        Some(grants_by_name)
    }

    fn take_and_lend_in_memory(
        &self,
        asked: &LoanQuestion,
        claims: &[(Arc<Limiter>, Digest)],
    ) -> Vec<Grant> {
        let now = u64::try_from(self.started.elapsed().as_nanos()).unwrap_or(u64::MAX);
        let locked_claims = claims
            .iter()
            .map(|(limiter, key)| (&limiter.limit, *key, limiter.lock()));
        let levels = bucket::take_all(locked_claims, now);

        let mut grants = Vec::new();
        for ((limiter, key), level) in claims.iter().zip(levels) {
            let mut lent = 0;
            if let Some(&tokens) = asked.wanted.get(&limiter.limit.name) {
                let borrower = asked.borrower;
                let wish = Wish { borrower, tokens };
                lent = limiter.lock().lend(*key, limiter.limit.rate, wish, now);
            }
            grants.push(Grant { level, lent });
        }
        grants
    }
}

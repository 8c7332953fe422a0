//! The service that remembers idempotency keys, in the same store as global rate limits.

mod memory;
mod redis;

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bowline_filter::lock;
use http::{Request, Response, StatusCode};
use hyper::body::Incoming;
use serde::{Deserialize, Serialize};

use self::memory::Memory;
use crate::api::value::Size;
use crate::net::{self, Body};
use crate::pki::Peer;
use crate::ratelimit::{Register, Store};

/// Takes a [`Question`], and gives an [`Answer`].
pub const PATH: &str = "/v1/idempotency";
/// A claim that is not renewed ends after this long.
pub const LEASE: Duration = Duration::from_secs(30);
/// For the store. Longer than that of limits, since nothing passes without an answer.
pub const DEADLINE: Duration = Duration::from_secs(2);
/// Of a response that is kept.
pub const MAX_BODY_BYTES: usize = 256 << 10;
const MAX_QUESTION_BYTES: usize = 4 << 20;
/// What a key counts for, without its response.
const KEY_BYTES: u64 = 320;

#[derive(Clone, Debug, clap::Args)]
#[group(id = "idempotency-settings")]
pub struct Settings {
    /// What the idempotency keys and responses of one service may take in the store
    #[arg(long, default_value = "32Mi", value_name = "SIZE")]
    idempotency_size: Size,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Question {
    /// `namespace/name`.
    pub service: String,
    /// A digest of the client and its key.
    pub key: String,
    /// A digest of the request.
    pub fingerprint: String,
    /// Tells this attempt from others with the key, so that any step may be asked for twice.
    pub token: u64,
    pub step: Step,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Step {
    /// Also renews a claim.
    Claim,
    /// The application has not seen the request.
    Release,
    /// With the response, unless it is too large.
    Finish(Option<String>),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Answer {
    Granted,
    InFlight,
    Reused,
    /// With the response, if it was kept.
    Done(Option<String>),
    Full,
    Unavailable,
}

/// For the keys of one service.
#[derive(Clone, Copy)]
struct Terms {
    ttl: Duration,
    budget: u64,
}

impl Terms {
    /// How much the service may hold with a new key. A request that has run must find room, so it may overdraw.
    fn room_for_key(self, step: &Step) -> u64 {
        if matches!(step, Step::Claim) { self.budget } else { self.budget.saturating_mul(2) }
    }

    /// Responses give way first: without one a key still prevents a second execution.
    fn room_for_response(self) -> u64 {
        self.budget / 4 * 3
    }
}

pub struct Service {
    register: Arc<Register>,
    store: Arc<Store>,
    budget: u64,
    memory: Mutex<Memory>,
    script: redis::Script,
}

impl Service {
    pub fn new(register: Arc<Register>, store: Arc<Store>, settings: &Settings) -> Self {
        Self {
            register,
            store,
            budget: settings.idempotency_size.bytes(),
            memory: Mutex::default(),
            script: redis::Script::default(),
        }
    }

    pub async fn serve(&self, peer: &Peer, request: Request<Incoming>) -> Response<Body> {
        let body = net::read(request.into_body(), MAX_QUESTION_BYTES).await.unwrap_or_default();
        let is_digest = |text: &str| text.len() == 44 && text.bytes().all(|byte| byte.is_ascii_graphic());
        let question = serde_json::from_slice::<Question>(&body)
            .ok()
            .filter(|it| is_digest(&it.key) && is_digest(&it.fingerprint));
        let Some(question) = question else {
            return net::respond(StatusCode::BAD_REQUEST, "this is no question about a key");
        };
        let terms =
            self.register.idempotency_ttl(peer, &question.service).map(|ttl| Terms { ttl, budget: self.budget });
        let answer = match (terms, &*self.store) {
            (None, _) => None,
            (Some(terms), Store::Redis(redis)) => self.script.run(redis, &question, terms).await.ok(),
            (Some(_), Store::Memory(Some(leader))) if !leader.is_this_replica() => match peer {
                Peer::Pod(_) => leader.ask(PATH, body, DEADLINE).await,
                Peer::Operator => return net::respond(StatusCode::MISDIRECTED_REQUEST, "this replica does not lead"),
            },
            (Some(terms), Store::Memory(_)) => Some(lock(&self.memory).decide(question, terms, Instant::now())),
        };
        net::respond_json(StatusCode::OK, &answer.unwrap_or(Answer::Unavailable))
    }
}

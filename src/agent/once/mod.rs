//! Executes a request with an Idempotency-Key at most once: claims the key, calls the application, and keeps the answer.

mod application;
mod message;

use std::sync::Arc;
use std::time::Duration;

use bowline_filter::reply::{Problem, Reason};
use bowline_filter::{UNDELIVERED_HEADER, is_grpc};
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{Request, Response};
use hyper::body::Incoming;
use tokio::net::UnixListener;
use tokio::sync::Semaphore;

use self::message::{Held, Kept};
use super::identity::Identity;
use crate::control::Connection;
use crate::idempotency::{Answer, DEADLINE, LEASE, PATH, Question, Step};
use crate::link::Link;
use crate::net::{self, Backoff, Body};
use crate::process::Task;

/// For the bodies of all the requests that are under way.
const HELD_BYTES: usize = 64 << 20;
/// How long the application has to answer, and then how long the store has to take the answer.
const PATIENCE: Duration = Duration::from_mins(10);

struct Once {
    /// Its own connection, so that no rate limit waits behind a stored response.
    link: Link<Connection>,
    room: Arc<Semaphore>,
}

pub async fn serve(socket: UnixListener, identity: Arc<Identity>) {
    let open = move || {
        let identity = identity.clone();
        async move { identity.connect().await }
    };
    let once = Arc::new(Once {
        link: Link::new("the store of idempotency keys", 2 * DEADLINE, open),
        room: Semaphore::new(HELD_BYTES).into(),
    });
    loop {
        let ((stream, _), once) =
            (net::persist("accept Envoy's connection", || async { Ok(socket.accept().await?) }).await, once.clone());
        tokio::spawn(net::serve(stream, move |request| once.clone().answer(request)));
    }
}

fn unavailable(why: &str) -> Problem {
    Problem::new(503, Reason::IdempotencyUnavailable, format!("{why}, so the request was not executed.")).retry_after(0)
}

impl Once {
    async fn answer(self: Arc<Self>, request: Request<Incoming>) -> Response<Body> {
        let grpc = request.headers().get(CONTENT_TYPE).is_some_and(|it| is_grpc(it.as_bytes()));
        let result = async {
            let request = Held::read(request, &self.room).await?;
            // In a task, which goes on when the client hangs up.
            tokio::spawn(self.decide(request, grpc))
                .await
                .unwrap_or_else(|_| Err(Problem::new(500, Reason::UpstreamFailed, "The proxy failed.".into())))
        };
        result.await.unwrap_or_else(|problem| Kept::problem(problem, grpc).respond())
    }

    async fn ask(&self, question: &Question) -> Answer {
        let body = Bytes::from(serde_json::to_vec(question).unwrap_or_default());
        self.link.call(|connection| connection.post(PATH, body.clone())).await.unwrap_or(Answer::Unavailable)
    }

    async fn decide(self: Arc<Self>, request: Held, grpc: bool) -> Result<Response<Body>, Problem> {
        let claim = request.claim();
        let used = |detail: &str| Problem::new(422, Reason::IdempotencyKeyReused, detail.into());
        Err(match self.ask(&claim).await {
            Answer::Granted => return self.execute(request, claim, grpc).await,
            Answer::Done(response) => match response.as_deref().and_then(Kept::decode) {
                Some(kept) => return Ok(kept.replay()),
                None => {
                    used("The request was executed, but its response was too large to keep, or the store had no room.")
                }
            },
            Answer::Reused => used("The key was used for a request with another method, path or body."),
            Answer::InFlight => Problem::new(
                409,
                Reason::IdempotencyInFlight,
                "The first request with this key has no response yet.".into(),
            )
            .retry_after(0),
            Answer::Full => unavailable("The store has no room for more keys of this service"),
            Answer::Unavailable => {
                // The claim may have been made all the same.
                tokio::spawn(async move { self.ask(&Question { step: Step::Release, ..claim }).await });
                unavailable("The store does not answer")
            }
        })
    }

    async fn execute(self: Arc<Self>, request: Held, claim: Question, grpc: bool) -> Result<Response<Body>, Problem> {
        let failure = |what: &str| {
            Problem::new(503, Reason::UpstreamFailed, format!("The application of {} {what}.", claim.service))
        };
        let Ok(stream) = application::connect(request.application).await else {
            self.ask(&Question { step: Step::Release, ..claim.clone() }).await;
            return Err(Problem {
                headers: vec![(UNDELIVERED_HEADER.into(), "true".into())],
                ..failure("could not be reached")
            });
        };
        let renewal = Task::spawn(self.clone().renew(claim.clone()));
        let (response, kept) = match tokio::time::timeout(PATIENCE, application::call(stream, request)).await {
            Ok(Ok(answered)) => answered,
            // It may have acted, so this failure is the first response.
            _ => {
                let kept = Kept::problem(failure("gave no whole answer, but may have executed the request"), grpc);
                (kept.clone().respond(), Some(kept))
            }
        };
        // Before the client has the response, so that its next request finds it.
        let finish = Question { step: Step::Finish(kept.as_ref().map(Kept::encode)), ..claim };
        if self.ask(&finish).await == Answer::Unavailable {
            tokio::spawn(tokio::time::timeout(PATIENCE, async move {
                let (_renewal, mut backoff) = (renewal, Backoff::up_to(Duration::from_secs(2)));
                while self.ask(&finish).await == Answer::Unavailable {
                    backoff.wait().await;
                }
            }));
        }
        Ok(response)
    }

    async fn renew(self: Arc<Self>, claim: Question) {
        loop {
            tokio::time::sleep(LEASE / 6).await;
            self.ask(&claim).await;
        }
    }
}

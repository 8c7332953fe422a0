//! A request that is held whole, and a response in the form in which it is stored.

use std::net::SocketAddr;
use std::sync::Arc;

use aws_lc_rs::digest::{Context, SHA256};
use base64::prelude::{BASE64_STANDARD, Engine};
use bowline_filter::idempotency::{DESTINATION_HEADER, KEY_HEADER, REQUEST_HEADER};
use bowline_filter::reply::{HeaderList, Problem, Reason};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, StatusCode};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use serde::{Deserialize, Serialize};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::unavailable;
use crate::idempotency::{Question, Step};
use crate::net::Body;

const MAX_REQUEST_BYTES: usize = 8 << 20;

pub struct Held {
    pub request: Request<Bytes>,
    pub application: SocketAddr,
    pub http2: bool,
    service: String,
    key: String,
    fingerprint: String,
    pub room: OwnedSemaphorePermit,
}

impl Held {
    /// All of it, so that an upload which breaks off uses up no key.
    pub async fn read(request: Request<Incoming>, room: &Arc<Semaphore>) -> Result<Self, Problem> {
        let (mut head, mut incoming) = request.into_parts();
        let [destination, key, rest] = [DESTINATION_HEADER, KEY_HEADER, REQUEST_HEADER].map(|name| {
            head.headers.remove(name).and_then(|it| it.to_str().ok().map(String::from)).unwrap_or_default()
        });
        let mut words = destination.split(' ');
        let (Some(service), Some(Ok(application)), Some(protocol)) =
            (words.next(), words.next().map(str::parse), words.next())
        else {
            return Err(unavailable("The proxy named no application"));
        };
        let reserve = |bytes: usize| {
            room.clone()
                .try_acquire_many_owned(bytes as u32)
                .map_err(|_| unavailable("This replica holds too many requests"))
        };
        let (mut body, mut room) = (Vec::new(), reserve(0)?);
        while let Some(frame) = incoming.frame().await {
            let piece = frame.map_err(|_| unavailable("The body broke off"))?.into_data().unwrap_or_default();
            if body.len() + piece.len() > MAX_REQUEST_BYTES {
                let detail =
                    format!("With an Idempotency-Key, the body may have at most {} MiB.", MAX_REQUEST_BYTES >> 20);
                return Err(Problem::new(413, Reason::BodyTooLarge, detail));
            }
            room.merge(reserve(piece.len())?);
            body.extend_from_slice(&piece);
        }
        let mut digest = Context::new(&SHA256);
        [rest.as_bytes(), &body].iter().for_each(|part| digest.update(part));
        let (request, fingerprint) = (Request::from_parts(head, body.into()), BASE64_STANDARD.encode(digest.finish()));
        Ok(Self { request, application, http2: protocol == "h2", service: service.into(), key, fingerprint, room })
    }

    pub fn claim(&self) -> Question {
        let (service, key, fingerprint) = (self.service.clone(), self.key.clone(), self.fingerprint.clone());
        Question { service, key, fingerprint, token: fastrand::u64(..), step: Step::Claim }
    }
}

/// `docs/idempotency.md` states the format.
#[derive(Clone, Serialize, Deserialize)]
pub struct Kept {
    status: u16,
    headers: HeaderList,
    /// In base64.
    body: String,
    trailers: HeaderList,
}

/// Each byte of a value is one character, so that any value comes back as it was.
fn to_list(headers: &HeaderMap) -> HeaderList {
    headers
        .iter()
        .map(|(name, value)| (name.to_string(), value.as_bytes().iter().copied().map(char::from).collect()))
        .collect()
}

fn to_map(headers: &HeaderList) -> HeaderMap {
    let line = |(name, value): &(String, String)| {
        let bytes: Vec<u8> = value.chars().filter_map(|it| it.try_into().ok()).collect();
        Some((HeaderName::try_from(name).ok()?, HeaderValue::try_from(bytes).ok()?))
    };
    headers.iter().filter_map(line).collect()
}

impl Kept {
    pub fn new(head: &http::response::Parts, body: &[u8], trailers: &HeaderMap) -> Self {
        Self {
            status: head.status.as_u16(),
            headers: to_list(&head.headers),
            body: BASE64_STANDARD.encode(body),
            trailers: to_list(trailers),
        }
    }

    pub fn problem(problem: Problem, grpc: bool) -> Self {
        let mut reply = problem.into_reply(grpc);
        if grpc {
            let message = String::from_utf8_lossy(&std::mem::take(&mut reply.body)).into();
            reply
                .headers
                .extend([("content-type".into(), "application/grpc".into()), ("grpc-message".into(), message)]);
        }
        Self {
            status: if grpc { 200 } else { reply.status },
            headers: reply.headers,
            body: BASE64_STANDARD.encode(reply.body),
            trailers: Vec::new(),
        }
    }

    pub fn encode(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }

    pub fn decode(text: &str) -> Option<Self> {
        serde_json::from_str(text).ok()
    }

    pub fn replay(mut self) -> Response<Body> {
        self.headers.push(("idempotent-replayed".into(), "true".into()));
        self.respond()
    }

    pub fn respond(self) -> Response<Body> {
        let body = Bytes::from(BASE64_STANDARD.decode(self.body).unwrap_or_default());
        let mut response = Response::new(if self.trailers.is_empty() {
            crate::net::full(body)
        } else {
            let frames = [Frame::data(body), Frame::trailers(to_map(&self.trailers))];
            Body::new(StreamBody::new(futures::stream::iter(frames.map(Ok::<_, std::convert::Infallible>))))
        });
        *response.status_mut() = StatusCode::from_u16(self.status).unwrap_or(StatusCode::BAD_GATEWAY);
        *response.headers_mut() = to_map(&self.headers);
        response
    }
}

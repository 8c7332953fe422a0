//! The port that agents call: certificates for a token, and xDS for a certificate.

use std::sync::Arc;
use std::time::Duration;

use http::{Method, Request, Response, StatusCode};
use hyper::body::Incoming;
use jiff::Timestamp;
use tokio::net::{TcpListener, TcpStream};

use super::{Acceptor, tallies};
use crate::model::Terms;
use crate::net::{self, Body};
use crate::pki::issuance::{self, Issued};
use crate::pki::{self, Holder, Peer, Secret};
use crate::xds::{Catalog, ads};

const ANONYMOUS_STAY: Duration = Duration::from_secs(20);
const MAX_REQUEST_BYTES: usize = 16 << 10;

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("the token is refused: {0}")]
    Token(String),
    #[error("{0}")]
    Request(String),
    #[error("{0}")]
    Unavailable(String),
}

/// Finds the pod that a token was made for.
pub trait Authenticator: Send + Sync + 'static {
    fn authenticate(&self, token: Secret) -> impl Future<Output = Result<Holder, Refusal>> + Send;
}

pub struct Server<A> {
    catalog: Arc<Catalog>,
    acceptor: Arc<Acceptor>,
    authenticator: A,
    max_lifetime: Duration,
}

impl<A: Authenticator> Server<A> {
    pub fn new(catalog: Arc<Catalog>, acceptor: Arc<Acceptor>, authenticator: A, max_lifetime: Duration) -> Self {
        Self { catalog, acceptor, authenticator, max_lifetime }
    }

    pub async fn run(self, listener: TcpListener) {
        let (server, mut connections) = (Arc::new(self), tokio::task::JoinSet::new());
        loop {
            let (server, stream) = (server.clone(), net::accept(&listener).await);
            while connections.try_join_next().is_some() {}
            connections.spawn(async move {
                if let Err(error) = server.serve(stream).await {
                    tracing::debug!(%error, "a TLS handshake failed");
                }
            });
        }
    }

    async fn serve(self: Arc<Self>, stream: TcpStream) -> anyhow::Result<()> {
        let stream = self.acceptor.accept(stream).await?;
        let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        let peer = certificate.and_then(|der| Peer::of(der, self.acceptor.authority().trust_domain()));
        // All that a client without a certificate can do is to ask for one, so it may not stay.
        let stay = if peer.is_some() { Duration::MAX } else { ANONYMOUS_STAY };
        Ok(tokio::time::timeout(stay, net::serve(stream, move |request| self.clone().route(peer.clone(), request)))
            .await?)
    }

    async fn route(self: Arc<Self>, peer: Option<Peer>, request: Request<Incoming>) -> Response<Body> {
        match (request.method(), request.uri().path(), peer) {
            (&Method::POST, ads::PATH, Some(Peer::Pod(pod))) => ads::serve(self.catalog.clone(), pod, request).await,
            (&Method::POST, ads::PATH, _) => {
                tonic::Status::unauthenticated("xDS takes a pod's certificate").into_http()
            }
            (&Method::GET, tallies::PATH, Some(Peer::Operator)) => tallies::serve(self.catalog.clone()),
            (&Method::POST, issuance::PATH, _) => match self.issue(request).await {
                Ok(issued) => net::respond_json(StatusCode::OK, &issued),
                Err(refusal) => {
                    tracing::warn!(reason = refusal.to_string(), "no certificate was issued");
                    let status = match refusal {
                        Refusal::Token(_) => StatusCode::UNAUTHORIZED,
                        Refusal::Request(_) => StatusCode::BAD_REQUEST,
                        Refusal::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
                    };
                    net::respond(status, refusal.to_string())
                }
            },
            _ => net::respond(StatusCode::NOT_FOUND, ""),
        }
    }

    async fn issue(&self, request: Request<Incoming>) -> Result<Issued, Refusal> {
        let (head, body) = request.into_parts();
        let header = head.headers.get(http::header::AUTHORIZATION).and_then(|value| value.to_str().ok());
        let token = header
            .and_then(|value| value.strip_prefix("Bearer "))
            .ok_or_else(|| Refusal::Token("there is none".into()))?;
        let body = net::read(body, MAX_REQUEST_BYTES).await.ok();
        let request: issuance::Request = (body.and_then(|body| serde_json::from_slice(&body).ok()))
            .ok_or_else(|| Refusal::Request("the body must be JSON with a csr, of at most 16 KiB".into()))?;
        let holder = self.authenticator.authenticate(Secret::new(token.into())).await?;

        let (terms, now) = (self.catalog.terms(&holder.account), Timestamp::now());
        let lifetime = terms.unwrap_or(Terms::default()).lifetime.min(self.max_lifetime);
        let (chain, expires) =
            self.acceptor.authority().issue(&request.csr, &holder, lifetime, now).map_err(|error| match error {
                pki::Error::Request(_) => Refusal::Request(error.to_string()),
                _ => Refusal::Unavailable(error.to_string()),
            })?;
        tracing::debug!(account = %holder.account, pod = %holder.pod, %expires, "issued a certificate");
        let valid_for = now.duration_until(expires).try_into().unwrap_or_default();
        Ok(Issued { chain, bundle: self.acceptor.authority().bundle().into(), valid_for, terms })
    }
}

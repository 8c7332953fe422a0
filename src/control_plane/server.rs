//! The port that agents and other replicas call. A client with a ServiceAccount token can get a
//! certificate here. A client with a certificate can use xDS, global limits and idempotency keys.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bowline_filter::global;
use http::{Method, Request, Response, StatusCode};
use hyper::body::Incoming;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::acceptor::Acceptor;
use super::issuer::{Authenticator, Issuer};
use super::metrics::METRICS;
use super::progress_stream;
use super::trust_report::{self, TrustReport};
use super::xds::{Catalog, ads};
use super::{idempotency, ratelimit};
use crate::pki::{Peer, issuance, tls};
use crate::protocol;
use crate::translate::envoy::Dialect;
use crate::util::net::{self, Body};
use crate::util::tls_stream::TlsStream;

/// How long a client without a certificate may stay connected. All it can do is ask for one.
const ANONYMOUS_TIME_LIMIT: Duration = Duration::from_secs(20);

/// Where a replica tells another whether it is the leader.
pub(crate) const LEADS_PATH: &str = "/v1/leads";

pub struct Server<A> {
    catalog: Arc<Catalog>,
    acceptor: Arc<Acceptor>,
    issuer: Issuer<A>,
    limits: ratelimit::Service,
    keys: idempotency::Service,
    leadership: Option<watch::Receiver<bool>>,
}

impl<A: Authenticator> Server<A> {
    pub fn new(
        catalog: Arc<Catalog>,
        acceptor: Arc<Acceptor>,
        authenticator: A,
        max_lifetime: Duration,
        limits: ratelimit::Service,
        keys: idempotency::Service,
    ) -> Self {
        Self {
            catalog,
            acceptor,
            limits,
            keys,
            issuer: Issuer::new(authenticator, max_lifetime),
            leadership: None,
        }
    }

    /// Lets the other replicas ask whether this one leads.
    pub(crate) fn with_leadership(mut self, leadership: watch::Receiver<bool>) -> Self {
        self.leadership = Some(leadership);
        self
    }

    pub async fn run(self, listener: TcpListener) {
        let server = Arc::new(self);
        let mut connections = JoinSet::new();
        loop {
            let stream = net::accept(&listener).await;

            // Free the tasks of the connections that have ended.
            while connections.try_join_next().is_some() {}

            let server = server.clone();
            connections.spawn(async move {
                if let Err(error) = server.serve(stream).await {
                    tracing::debug!(%error, "a connection ended");
                }
            });
        }
    }

    /// Serves one connection, which carries either an xDS stream or HTTP requests.
    ///
    /// A task takes as much memory as its largest state, and every proxy has one of these tasks.
    /// So everything that an xDS stream does not need is boxed.
    async fn serve(self: Arc<Self>, stream: TcpStream) -> anyhow::Result<()> {
        let client = stream.peer_addr()?.ip().to_canonical();
        let handshake = Box::pin(self.acceptor.accept_lasting(stream));
        let mut stream = Box::new(handshake.await?);
        let peer = self.identify(&stream);

        if let Some(dialect) = xds_dialect(&stream) {
            let Some(Peer::Pod(pod)) = peer else {
                anyhow::bail!("xDS requires a pod's certificate")
            };
            return Ok(ads::serve_in(dialect, &self.catalog, pod, &mut stream).await?);
        }

        let time_limit = match peer {
            Some(_) => Duration::MAX,
            None => ANONYMOUS_TIME_LIMIT,
        };
        let route = move |request| self.clone().route(client, peer.clone(), request);
        let serving = Box::pin(tokio::time::timeout(time_limit, net::serve(stream, route)));
        Ok(serving.await?)
    }

    /// Reads the client's identity from its certificate, if it presented one.
    fn identify(&self, stream: &TlsStream) -> Option<Peer> {
        let certificate = stream.session().peer_certificates()?.first()?;
        Peer::of(certificate, self.acceptor.authority().trust_domain())
    }

    async fn route(
        self: Arc<Self>,
        client: IpAddr,
        peer: Option<Peer>,
        request: Request<Incoming>,
    ) -> Response<Body> {
        match (request.method(), request.uri().path(), peer) {
            (&Method::POST, issuance::PATH, _) => self.issue_certificate(client, request).await,
            (&Method::POST, global::PATH, Some(peer)) => self.limits.serve(&peer, request).await,
            (&Method::POST, protocol::idempotency::PATH, Some(peer)) => {
                self.keys.serve(&peer, request).await
            }
            (&Method::GET, progress_stream::PATH, Some(Peer::Operator)) => {
                progress_stream::serve(self.catalog.clone())
            }
            (&Method::GET, trust_report::PATH, Some(Peer::Operator)) => {
                let report = TrustReport::take(&self.catalog, &self.acceptor.authority());
                net::respond_json(StatusCode::OK, &report)
            }
            (&Method::GET, LEADS_PATH, Some(Peer::Operator)) => {
                let leads = self
                    .leadership
                    .as_ref()
                    .is_some_and(|leads| *leads.borrow());
                net::respond_json(StatusCode::OK, &leads)
            }
            _ => net::respond(StatusCode::NOT_FOUND, ""),
        }
    }

    async fn issue_certificate(
        &self,
        client: IpAddr,
        request: Request<Incoming>,
    ) -> Response<Body> {
        let current_authority = || self.acceptor.authority();
        let response = self
            .issuer
            .serve(&self.catalog, current_authority, client, request)
            .await;

        let outcome = if response.status().is_success() {
            "success"
        } else {
            "failure"
        };
        let labels = [("outcome", outcome)];
        METRICS.certificate_requests.get_or_create(&labels).inc();

        response
    }
}

/// The version of the proxy configuration that the client asked for by ALPN, or `None` if the
/// connection is not for xDS.
fn xds_dialect(stream: &TlsStream) -> Option<Dialect> {
    match stream.session().alpn_protocol()? {
        tls::XDS_PROTOCOL => Some(Dialect::First),
        tls::XDS_PROTOCOL_2 => Some(Dialect::Current),
        _ => None,
    }
}

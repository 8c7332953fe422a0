//! A connection to the operator.

use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::time::Duration;

use anyhow::{Context as _, Result, bail};
use bytes::Bytes;
use futures::future::BoxFuture;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use serde::de::DeserializeOwned;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::Acceptor;
use crate::net::{self, Body, KEEPALIVE};
use crate::pki::issuance::{self, Answer};
use crate::pki::{Credential, OPERATOR_NAME, Secret, tls};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_RESPONSE_BYTES: usize = 64 << 20;

/// Also a service for gRPC clients.
#[derive(Clone)]
pub struct Connection(http2::SendRequest<Body>);

impl Connection {
    /// `address` is `host:port`; whatever it is, the server must prove to be the operator.
    pub async fn open(address: &str, bundle: &str, credential: Option<&Credential>) -> Result<Self> {
        let open = async {
            let stream = TcpStream::connect(address).await?;
            stream.set_nodelay(true)?;
            let stream =
                TlsConnector::from(tls::client(bundle, credential)?).connect(OPERATOR_NAME.try_into()?, stream).await?;
            let mut builder = http2::Builder::new(TokioExecutor::new());
            builder.timer(TokioTimer::new()).keep_alive_interval(KEEPALIVE).keep_alive_timeout(KEEPALIVE);
            let (sender, connection) = builder.handshake(TokioIo::new(stream)).await?;
            tokio::spawn(connection);
            anyhow::Ok(Self(sender))
        };
        let opened = tokio::time::timeout(CONNECT_TIMEOUT, open).await.context("no answer").and_then(|result| result);
        opened.with_context(|| format!("connecting to the operator at {address}"))
    }

    /// From one replica of the operator to another.
    pub async fn to_replica(address: SocketAddr, own: &Acceptor) -> Result<Self> {
        Self::open(&address.to_string(), &own.authority().trust().bundle, Some(&own.credential()?)).await
    }

    pub async fn issue(&mut self, request: &issuance::Request, token: &Secret) -> Result<Answer> {
        let mut bearer =
            http::HeaderValue::try_from(format!("Bearer {}", token.expose())).context("the token is not text")?;
        bearer.set_sensitive(true);
        let request = Request::post(issuance::PATH)
            .header(http::header::AUTHORIZATION, bearer)
            .body(net::full(serde_json::to_vec(request)?))?;
        self.json(request).await
    }

    pub async fn get<T: DeserializeOwned>(&mut self, path: &str) -> Result<T> {
        self.json(Request::get(path).body(Body::empty())?).await
    }

    pub async fn post<T: DeserializeOwned>(mut self, path: &str, body: Bytes) -> Result<T> {
        self.json(Request::post(path).body(net::full(body))?).await
    }

    async fn json<T: DeserializeOwned>(&mut self, request: Request<Body>) -> Result<T> {
        let (head, body) = tower::Service::call(self, request).await?.into_parts();
        let body = net::read(body, MAX_RESPONSE_BYTES).await?;
        if !head.status.is_success() {
            bail!("the operator answered {}: {}", head.status, String::from_utf8_lossy(&body));
        }
        Ok(serde_json::from_slice(&body)?)
    }
}

impl tower::Service<Request<Body>> for Connection {
    type Response = Response<Incoming>;
    type Error = hyper::Error;
    type Future = BoxFuture<'static, hyper::Result<Self::Response>>;

    fn poll_ready(&mut self, context: &mut Context) -> Poll<hyper::Result<()>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        if let Ok(uri) = format!("https://{OPERATOR_NAME}{}", request.uri().path()).parse() {
            *request.uri_mut() = uri;
        }
        Box::pin(self.0.send_request(request))
    }
}

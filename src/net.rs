//! Small HTTP clients and servers, and the patience between attempts.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::{Result, anyhow};
use bytes::Bytes;
use http::{Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
pub use tonic::body::Body;

/// An HTTP/2 peer that does not answer a ping, sent this often, within as long again is gone.
pub const KEEPALIVE: Duration = Duration::from_secs(20);

pub trait Io: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Io for T {}

pub fn full(bytes: impl Into<Bytes>) -> Body {
    Body::new(Full::new(bytes.into()))
}

pub fn respond(status: StatusCode, body: impl Into<Bytes>) -> Response<Body> {
    let mut response = Response::new(full(body));
    *response.status_mut() = status;
    response
}

pub async fn read(body: Incoming, limit: usize) -> Result<Bytes> {
    Ok(Limited::new(body, limit).collect().await.map_err(|error| anyhow!(error))?.to_bytes())
}

/// Sends one HTTP/1.1 request over a connection.
pub async fn send(io: impl Io, mut request: Request<Body>) -> Result<Response<Incoming>> {
    request.headers_mut().entry(http::header::HOST).or_insert(http::HeaderValue::from_static("localhost"));
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(io)).await?;
    tokio::spawn(connection);
    Ok(sender.send_request(request).await?)
}

/// Running out of file descriptors passes, so no error ends the accepting.
pub async fn accept(listener: &TcpListener) -> TcpStream {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                let _ = stream.set_nodelay(true);
                return stream;
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(200)).await;
            }
        }
    }
}

/// Serves HTTP/1 and HTTP/2.
pub fn server() -> auto::Builder<TokioExecutor> {
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder.http2().timer(TokioTimer::new()).keep_alive_interval(KEEPALIVE).keep_alive_timeout(KEEPALIVE);
    builder
}

/// Serves one connection until it ends.
pub async fn serve<F>(io: impl Io, handler: impl Fn(Request<Incoming>) -> F + Send + 'static)
where
    F: Future<Output = Response<Body>> + Send + 'static,
{
    let service =
        hyper::service::service_fn(move |request| futures::FutureExt::map(handler(request), Ok::<_, Infallible>));
    if let Err(error) = server().serve_connection(TokioIo::new(io), service).await {
        tracing::debug!(%error, "a connection failed");
    }
}

/// Waits that double up to a ceiling, with jitter.
#[derive(Clone, Copy)]
pub struct Backoff {
    next: Duration,
    ceiling: Duration,
}

impl Backoff {
    pub fn up_to(ceiling: Duration) -> Self {
        Self { next: Duration::from_millis(200), ceiling }
    }

    pub fn step(&mut self) -> Duration {
        let wait = self.next.mul_f64(0.5 + fastrand::f64() / 2.0);
        self.next = self.ceiling.min(self.next * 2);
        wait
    }

    pub async fn wait(&mut self) {
        tokio::time::sleep(self.step()).await;
    }
}

/// Repeats a step until it works.
pub async fn persist<T, F: Future<Output = Result<T>>>(what: &str, mut step: impl FnMut() -> F) -> T {
    let mut backoff = Backoff::up_to(Duration::from_secs(5));
    loop {
        match step().await {
            Ok(value) => return value,
            Err(error) => tracing::warn!(error = format!("{error:#}"), "cannot {what}; trying again"),
        }
        backoff.wait().await;
    }
}

//! The one call to the application.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use bowline_filter::RESERVED_PREFIXES;
use futures::StreamExt;
use http::header::{CONNECTION, COOKIE, HOST, TE, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, Request, Response, Version};
use http_body_util::{BodyExt, BodyStream, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpStream;

use super::message::{Held, Kept};
use crate::idempotency::MAX_BODY_BYTES;
use crate::net::{self, Body};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// A new connection, since the application may close an idle one just as a request is sent.
pub async fn connect(address: SocketAddr) -> Result<TcpStream> {
    let stream = tokio::time::timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await??;
    stream.set_nodelay(true)?;
    Ok(stream)
}

/// The response for the client, and what to keep of it unless it is too large.
pub async fn call(
    stream: TcpStream,
    Held { request, http2, room: _room, .. }: Held,
) -> Result<(Response<Body>, Option<Kept>)> {
    let (mut head, mut incoming) = send(stream, request.map(net::full), http2).await?.into_parts();
    let is_unwanted = |name: &&http::HeaderName| {
        [CONNECTION, TRANSFER_ENCODING, UPGRADE].contains(name)
            || ["keep-alive", "idempotent-replayed"].contains(&name.as_str())
            || RESERVED_PREFIXES.iter().any(|prefix| name.as_str().starts_with(prefix))
    };
    for name in head.headers.keys().filter(is_unwanted).cloned().collect::<Vec<_>>() {
        head.headers.remove(name);
    }
    let (mut body, mut trailers) = (Vec::new(), HeaderMap::new());
    while let Some(frame) = incoming.frame().await {
        match frame?.into_data() {
            Ok(piece) => body.extend_from_slice(&piece),
            Err(frame) => trailers = frame.into_trailers().unwrap_or_default(),
        }
        if body.len() > MAX_BODY_BYTES {
            let frames = futures::stream::iter([Ok(Frame::data(body.into()))]).chain(BodyStream::new(incoming));
            return Ok((Response::from_parts(head, Body::new(StreamBody::new(frames))), None));
        }
    }
    let kept = Kept::new(&head, &body, &trailers);
    Ok((kept.clone().respond(), Some(kept)))
}

async fn send(stream: TcpStream, mut request: Request<Body>, http2: bool) -> Result<Response<Incoming>> {
    if http2 {
        let mut builder = http2::Builder::new(TokioExecutor::new());
        let (mut sender, connection) =
            builder.max_header_list_size(net::MAX_HEADER_BYTES).handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        return Ok(sender.send_request(request).await?);
    }
    // HTTP/1 has the host in a header, and all cookies in one.
    let (uri, cookies) = (
        request.uri().clone(),
        request.headers().get_all(COOKIE).iter().map(|it| it.as_bytes()).collect::<Vec<_>>().join(&b"; "[..]),
    );
    let headers = request.headers_mut();
    headers.insert(HOST, uri.authority().map_or("localhost", |it| it.as_str()).parse()?);
    headers.remove(TE);
    if !cookies.is_empty() {
        headers.insert(COOKIE, cookies.try_into()?);
    }
    (*request.uri_mut(), *request.version_mut()) =
        (uri.path_and_query().map_or("/", |it| it.as_str()).parse()?, Version::HTTP_11);
    net::send(stream, request).await
}

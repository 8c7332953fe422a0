//! The server's end of a TLS connection, which holds no buffers while it is idle.
//!
//! The operator has one connection for each proxy, and nearly all of them are idle. With
//! `tokio-rustls`, their buffers would be a fifth of its memory.

use std::io::{Error, ErrorKind, Result};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use rustls::server::{ServerConnectionData, UnbufferedServerConnection};
use rustls::unbuffered::{ConnectionState, EncodeError, EncodeTlsData, EncryptError, WriteTraffic};
use rustls::{CommonState, ServerConfig};
use tokio::io::{AsyncBufRead, AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;

const READ_BYTES: usize = 16 << 10;
/// Writes are collected until a flush, or until they come to this much.
const WRITE_BYTES: usize = 48 << 10;
/// No record or handshake message that rustls accepts is as long as this.
const MAX_UNPROCESSED_BYTES: usize = 128 << 10;

pub struct TlsStream {
    socket: TcpStream,
    tls: UnbufferedServerConnection,
    /// The start of a record or message whose end has not arrived.
    unprocessed: BytesMut,
    plaintext: BytesMut,
    unsent: BytesMut,
    has_peer_closed: bool,
    has_failed: bool,
}

/// What to encrypt, once rustls has dealt with all that has arrived.
#[derive(Clone, Copy)]
enum Outgoing<'a> {
    Nothing,
    Data(&'a [u8]),
    CloseNotify,
}

impl TlsStream {
    /// Performs the handshake.
    pub async fn accept(socket: TcpStream, config: Arc<ServerConfig>) -> Result<Self> {
        let mut stream = Self {
            socket,
            tls: UnbufferedServerConnection::new(config).map_err(Error::other)?,
            unprocessed: BytesMut::new(),
            plaintext: BytesMut::new(),
            unsent: BytesMut::new(),
            has_peer_closed: false,
            has_failed: false,
        };

        while stream.tls.is_handshaking() {
            let received = std::future::poll_fn(|context| stream.poll_receive(context)).await;
            // After an error, this sends the alert that tells the client why.
            let flushed = stream.flush().await;
            received.and(flushed)?;
        }
        Ok(stream)
    }

    /// What the handshake has settled, such as the peer's certificates.
    pub fn session(&self) -> &CommonState {
        &self.tls
    }

    /// Reads from the socket once, and processes what has arrived.
    fn poll_receive(&mut self, context: &mut Context) -> Poll<Result<()>> {
        let mut space = [MaybeUninit::uninit(); READ_BYTES];
        let mut received = ReadBuf::uninit(&mut space);
        ready!(Pin::new(&mut self.socket).poll_read(context, &mut received))?;
        if received.filled().is_empty() {
            return Poll::Ready(Err(ErrorKind::UnexpectedEof.into()));
        }
        if self.unprocessed.len() > MAX_UNPROCESSED_BYTES {
            return Poll::Ready(Err(Error::other("a TLS message is too long")));
        }

        self.unprocessed.extend_from_slice(received.filled());
        Poll::Ready(self.process(Outgoing::Nothing))
    }

    /// rustls must get no more input after an error, so every later call fails too.
    fn process(&mut self, outgoing: Outgoing) -> Result<()> {
        if self.has_failed {
            return Err(ErrorKind::BrokenPipe.into());
        }

        let result = self.run_until_blocked(outgoing);
        if result.is_err() {
            self.has_failed = true;
            self.take_alert();
        }
        result
    }

    fn run_until_blocked(&mut self, outgoing: Outgoing) -> Result<()> {
        let mut is_finished = false;
        while !is_finished {
            let status = self.tls.process_tls_records(&mut self.unprocessed);
            let mut processed = status.discard;

            match status.state.map_err(invalid_data)? {
                ConnectionState::ReadTraffic(mut traffic) => {
                    while let Some(record) = traffic.next_record() {
                        let record = record.map_err(invalid_data)?;
                        self.plaintext.extend_from_slice(record.payload);
                        processed += record.discard;
                    }
                }
                ConnectionState::EncodeTlsData(data) => encode(data, &mut self.unsent)?,
                ConnectionState::TransmitTlsData(data) => data.done(),
                ConnectionState::PeerClosed => self.has_peer_closed = true,
                ConnectionState::WriteTraffic(traffic) => {
                    encrypt(traffic, outgoing, &mut self.unsent)?;
                    is_finished = true;
                }
                _ if matches!(outgoing, Outgoing::Data(_)) => {
                    return Err(ErrorKind::BrokenPipe.into());
                }
                _ => is_finished = true,
            }
            consume(&mut self.unprocessed, processed);
        }
        Ok(())
    }

    /// Moves the alert that rustls has queued after an error to the bytes that are to be sent.
    fn take_alert(&mut self) {
        while self.tls.wants_write()
            && let Ok(ConnectionState::EncodeTlsData(alert)) =
                self.tls.process_tls_records(&mut self.unprocessed).state
        {
            let _ = encode(alert, &mut self.unsent);
        }
    }
}

fn invalid_data(error: rustls::Error) -> Error {
    Error::new(ErrorKind::InvalidData, error)
}

/// Removes bytes from the front of a buffer, and frees the buffer if it becomes empty.
fn consume(buffer: &mut BytesMut, count: usize) {
    if count < buffer.len() {
        buffer.advance(count);
    } else {
        *buffer = BytesMut::new();
    }
}

/// Makes `size` more bytes at the end of a buffer, and returns them.
fn grow(buffer: &mut BytesMut, size: usize) -> &mut [u8] {
    let start = buffer.len();
    buffer.resize(start + size, 0);
    &mut buffer[start..]
}

// In these two, the first try has no room, and so fails with the size that is needed.

fn encode(mut data: EncodeTlsData<ServerConnectionData>, unsent: &mut BytesMut) -> Result<()> {
    let mut result = data.encode(&mut []);
    if let Err(EncodeError::InsufficientSize(error)) = result {
        result = data.encode(grow(unsent, error.required_size));
    }
    result.map(drop).map_err(Error::other)
}

fn encrypt(
    mut traffic: WriteTraffic<ServerConnectionData>,
    outgoing: Outgoing,
    unsent: &mut BytesMut,
) -> Result<()> {
    let mut write = |space: &mut [u8]| match outgoing {
        Outgoing::Nothing => Ok(0),
        Outgoing::Data(data) => traffic.encrypt(data, space),
        Outgoing::CloseNotify => traffic.queue_close_notify(space),
    };

    let mut result = write(&mut []);
    if let Err(EncryptError::InsufficientSize(error)) = result {
        result = write(grow(unsent, error.required_size));
    }
    result.map(drop).map_err(Error::other)
}

impl AsyncBufRead for TlsStream {
    fn poll_fill_buf(self: Pin<&mut Self>, context: &mut Context) -> Poll<Result<&[u8]>> {
        let stream = self.get_mut();
        while stream.plaintext.is_empty() && !stream.has_peer_closed {
            ready!(stream.poll_receive(context))?;
        }
        Poll::Ready(Ok(&stream.plaintext))
    }

    fn consume(self: Pin<&mut Self>, count: usize) {
        consume(&mut self.get_mut().plaintext, count);
    }
}

impl AsyncRead for TlsStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        output: &mut ReadBuf,
    ) -> Poll<Result<()>> {
        let plaintext = ready!(self.as_mut().poll_fill_buf(context))?;
        let count = plaintext.len().min(output.remaining());
        output.put_slice(&plaintext[..count]);
        self.consume(count);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for TlsStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        data: &[u8],
    ) -> Poll<Result<usize>> {
        if self.unsent.len() >= WRITE_BYTES {
            ready!(self.as_mut().poll_flush(context))?;
        }

        let count = data.len().min(WRITE_BYTES);
        self.process(Outgoing::Data(&data[..count]))?;
        Poll::Ready(Ok(count))
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context) -> Poll<Result<()>> {
        let stream = self.get_mut();
        while !stream.unsent.is_empty() {
            let count = ready!(Pin::new(&mut stream.socket).poll_write(context, &stream.unsent))?;
            if count == 0 {
                return Poll::Ready(Err(ErrorKind::WriteZero.into()));
            }
            consume(&mut stream.unsent, count);
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Result<()>> {
        // rustls sends the alert only once, however often it is asked to.
        self.process(Outgoing::CloseNotify)?;
        ready!(self.as_mut().poll_flush(context))?;
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;
    use tokio::net::TcpListener;
    use tokio::task::JoinHandle;
    use tokio_rustls::TlsConnector;

    use super::*;

    type Client = tokio_rustls::client::TlsStream<TcpStream>;

    /// Connects to a server that reads until its client closes, and then sends it all back.
    async fn connect(server_name: &'static str) -> (Result<Client>, JoinHandle<Result<()>>) {
        let pair = rcgen::generate_simple_self_signed(["echo".into()]).unwrap();
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let key = pair.signing_key.serialize_der().try_into().unwrap();
        let server = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![pair.cert.der().clone()], key)
            .unwrap();

        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let socket = TcpStream::connect(listener.local_addr().unwrap()).await;
        let serving = tokio::spawn(async move {
            let (socket, _) = listener.accept().await?;
            let mut stream = TlsStream::accept(socket, Arc::new(server)).await?;
            let mut bytes = Vec::new();
            stream.read_to_end(&mut bytes).await?;
            stream.write_all(&bytes).await?;
            stream.shutdown().await?;

            let buffers = [&stream.unprocessed, &stream.plaintext, &stream.unsent];
            assert_eq!(buffers.map(BytesMut::capacity), [0; 3]);
            Ok(())
        });

        let mut roots = rustls::RootCertStore::empty();
        roots.add(pair.cert.der().clone()).unwrap();
        let client = rustls::ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        let connector = TlsConnector::from(Arc::new(client));
        let name = server_name.try_into().unwrap();
        (connector.connect(name, socket.unwrap()).await, serving)
    }

    #[tokio::test]
    async fn more_than_the_socket_holds_arrives_whole_and_leaves_no_buffer() {
        let (client, server) = connect("echo").await;
        let mut client = client.unwrap();
        let sent: Vec<u8> = (0..8_000_000_u32)
            .map(|index| (index % 251) as u8)
            .collect();
        client.write_all(&sent).await.unwrap();
        client.shutdown().await.unwrap();

        let mut received = Vec::new();
        client.read_to_end(&mut received).await.unwrap();
        assert!(received == sent);
        server.await.unwrap().unwrap();
    }

    #[tokio::test]
    async fn a_failed_handshake_a_forged_record_and_a_cut_connection_are_errors() {
        let (client, server) = connect("other").await;
        assert!(client.is_err());
        assert!(server.await.unwrap().is_err());

        let (client, server) = connect("echo").await;
        let (mut socket, _) = client.unwrap().into_inner();
        let record = [[23, 3, 3, 0, 32].as_slice(), &[0; 32]].concat();
        socket.write_all(&record).await.unwrap();
        assert_eq!(
            server.await.unwrap().unwrap_err().kind(),
            ErrorKind::InvalidData
        );

        let (client, server) = connect("echo").await;
        let (mut socket, _) = client.unwrap().into_inner();
        socket.shutdown().await.unwrap();
        assert_eq!(
            server.await.unwrap().unwrap_err().kind(),
            ErrorKind::UnexpectedEof
        );
    }
}

//! The framing of delta xDS between an agent and the operator: length-prefixed messages, sent
//! directly over TLS.
//!
//! gRPC would cost the operator four times the memory for each proxy, in buffers that HTTP/2 keeps.
//! An empty message is a ping. The operator sends one to accept a proxy, and one in reply to each
//! ping that it gets.

use std::io::{Error, ErrorKind, Result};
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use prost::Message;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, timeout, timeout_at};

use crate::util::net::KEEPALIVE;

/// A peer that sends nothing, or reads nothing, for this long counts as gone.
const IDLE_TIMEOUT: Duration = KEEPALIVE.saturating_mul(2);
/// The size of the big-endian length that comes before each message.
const LENGTH_BYTES: usize = 4;
/// How much is written at a time. A chunk of this size fits in one TLS record.
pub const CHUNK_BYTES: usize = 16_000;

/// Splits incoming bytes into messages. To save memory, it keeps no buffer between messages.
pub struct Reader {
    /// The bytes that have arrived but have not yet been returned as a message.
    pending: BytesMut,
    max_bytes: usize,
    last_received: Instant,
}

impl Reader {
    pub fn new(max_bytes: usize) -> Self {
        Self {
            pending: BytesMut::new(),
            max_bytes,
            last_received: Instant::now(),
        }
    }

    /// Returns the next message, or `None` for a ping.
    ///
    /// This is cancel safe: dropping the future loses no bytes.
    pub async fn read<M: Message + Default>(
        &mut self,
        io: &mut (impl AsyncBufRead + Unpin),
    ) -> Result<Option<M>> {
        loop {
            if let Some(message) = self.take_message()? {
                if message.is_empty() {
                    return Ok(None);
                }
                return Ok(Some(M::decode(&*message)?));
            }

            let deadline = self.last_received + IDLE_TIMEOUT;
            let bytes = timeout_at(deadline, io.fill_buf()).await??;
            let count = bytes.len();
            if count == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }

            self.pending.extend_from_slice(bytes);
            io.consume(count);
            self.last_received = Instant::now();
        }
    }

    /// Removes the first message from `pending`, if all of it has arrived.
    fn take_message(&mut self) -> Result<Option<BytesMut>> {
        let Some(prefix) = self.pending.first_chunk() else {
            return Ok(None);
        };
        let length = u32::from_be_bytes(*prefix) as usize;
        if length > self.max_bytes {
            return Err(Error::other(format!(
                "a message has {length} bytes, but the limit is {}",
                self.max_bytes
            )));
        }
        if self.pending.len() < LENGTH_BYTES + length {
            return Ok(None);
        }

        self.pending.advance(LENGTH_BYTES);
        let message = if self.pending.len() == length {
            // The whole buffer goes with the last message, so that an idle reader holds no memory.
            std::mem::take(&mut self.pending)
        } else {
            self.pending.split_to(length)
        };
        Ok(Some(message))
    }
}

/// Writes each chunk in turn, and then flushes. Fails if the peer stops reading.
pub async fn write(
    io: &mut (impl AsyncWrite + Unpin),
    chunks: impl IntoIterator<Item = Bytes>,
) -> Result<()> {
    for chunk in chunks {
        timeout(IDLE_TIMEOUT, io.write_all(&chunk)).await??;
    }
    timeout(IDLE_TIMEOUT, io.flush()).await?
}

pub fn ping() -> Bytes {
    Bytes::from_static(&[0; LENGTH_BYTES])
}

/// Encodes a whole message, with its length prefix.
pub fn frame(message: &impl Message) -> Bytes {
    begin(message, 0).into()
}

/// Encodes the start of a frame: the length prefix and `message`. The prefix also counts
/// `extra_bytes` of further fields, which the caller must send next.
pub fn begin(message: &impl Message, extra_bytes: usize) -> Vec<u8> {
    let length = message.encoded_len() + extra_bytes;
    let capacity = (LENGTH_BYTES + length).min(CHUNK_BYTES);

    let mut chunk = Vec::with_capacity(capacity);
    chunk.put_u32(u32::try_from(length).unwrap_or(u32::MAX));
    message.encode_raw(&mut chunk);
    chunk
}

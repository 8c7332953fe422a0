//! The agent's end of the xDS stream to the operator.

use std::io::Result;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use envoy_types::pb::envoy::config::core::v3::Node;
use envoy_types::pb::envoy::service::discovery::v3::{
    DeltaDiscoveryRequest, DeltaDiscoveryResponse,
};
use futures::{Stream, StreamExt};
use tokio::io::{AsyncWrite, BufReader, ReadHalf};
use tokio::time::{Instant, MissedTickBehavior, interval_at};
use tokio_stream::wrappers::IntervalStream;
use tokio_util::task::AbortOnDropHandle;

use super::xds_wire::{self, Reader};
use crate::pki::issuance::Holding;
use crate::translate::envoy::Kind;
use crate::util::net::{Io, KEEPALIVE};

const MAX_PUSH_BYTES: usize = 256 << 20;
const MAX_FRAMES_IN_A_WRITE: usize = 16;
const PING_GRID_MICROS: u32 = 500_000;

/// Sends `requests` to the operator, and returns the stream of its pushes.
///
/// Fails if the operator refuses the certificate. The stream always ends with an error, and
/// dropping it closes the connection.
pub async fn follow(
    io: impl Io,
    requests: impl Stream<Item = DeltaDiscoveryRequest> + Send + 'static,
) -> Result<impl Stream<Item = Result<DeltaDiscoveryResponse>> + Send> {
    let (input, output) = tokio::io::split(io);
    let mut reader = Reader::new(MAX_PUSH_BYTES);
    let mut input = BufReader::new(input);

    // The operator sends a ping to say that it accepts this proxy.
    reader.read::<()>(&mut input).await?;

    let mut ticks = interval_at(first_ping(), KEEPALIVE);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    let request_frames = requests.map(|request| xds_wire::frame(&request));
    let pings = IntervalStream::new(ticks).map(|_| xds_wire::ping());
    let frames = futures::stream::select(request_frames, pings);

    // Writing has its own task. Otherwise, each end could block in a write while it waits for the
    // other to read.
    let writer = tokio::spawn(write_frames(output, frames));

    let pushes = Pushes {
        reader,
        input,
        _writer: AbortOnDropHandle::new(writer),
    };
    Ok(futures::stream::try_unfold(pushes, async |mut pushes| {
        let push = pushes.next().await?;
        Ok(Some((push, pushes)))
    }))
}

/// Waking up costs the operator far more than answering a ping. So all proxies ping at the same few
/// moments of each second, as far as their clocks agree.
fn first_ping() -> Instant {
    let wall_clock = UNIX_EPOCH.elapsed().unwrap_or_default();
    let since_last_moment = wall_clock.subsec_micros() % PING_GRID_MICROS;
    Instant::now() + KEEPALIVE - Duration::from_micros(since_last_moment.into())
}

async fn write_frames(mut output: impl AsyncWrite + Unpin, frames: impl Stream<Item = Bytes>) {
    // Requests that are sent together wake the operator once.
    let mut batches = std::pin::pin!(frames.ready_chunks(MAX_FRAMES_IN_A_WRITE));
    while let Some(batch) = batches.next().await {
        if xds_wire::write(&mut output, [batch.concat().into()])
            .await
            .is_err()
        {
            return;
        }
    }
}

/// The reading half of the connection. Dropping it also stops the task that writes.
struct Pushes<Socket> {
    reader: Reader,
    input: BufReader<ReadHalf<Socket>>,
    _writer: AbortOnDropHandle<()>,
}

impl<Socket: Io> Pushes<Socket> {
    /// Reads the next push, and skips pings.
    async fn next(&mut self) -> Result<DeltaDiscoveryResponse> {
        loop {
            if let Some(push) = self.reader.read(&mut self.input).await? {
                return Ok(push);
            }
        }
    }
}

/// Builds the request with which an agent reports the certificate and trust bundle that its Envoy
/// has. xDS has no field for this, so it goes as JSON in the node's ID, which is otherwise unused.
pub fn report(holding: &Holding) -> DeltaDiscoveryRequest {
    let json = serde_json::to_string(holding).ok();
    let node = json.map(|id| Node {
        id,
        ..Node::default()
    });

    DeltaDiscoveryRequest {
        type_url: Kind::Agent.type_url().into(),
        node,
        ..Default::default()
    }
}

/// Reads a [`report`] in the operator. Returns `None` for any other request.
pub(crate) fn holding(request: &DeltaDiscoveryRequest) -> Option<Holding> {
    let node = request.node.as_ref()?;
    if request.type_url != Kind::Agent.type_url() {
        return None;
    }
    serde_json::from_str(&node.id).ok()
}

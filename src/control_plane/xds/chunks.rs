//! Encodes a push in chunks, so that a large push is never copied into one buffer.

use bytes::Bytes;
use envoy_types::pb::envoy::service::discovery::v3::DeltaDiscoveryResponse;
use prost::encoding::{WireType, encode_key, encode_varint, encoded_len_varint};

use super::session::Push;
use crate::protocol::xds_wire::{CHUNK_BYTES, begin};
use crate::translate::envoy::Resource;

/// The protobuf field number of `resources` in a `DeltaDiscoveryResponse`.
const RESOURCES_FIELD: u32 = 2;

/// Encodes a push as a `DeltaDiscoveryResponse`. The resources are already encoded and shared with
/// other proxies. Each is copied only when the connection asks for the chunk that it is in.
pub(super) fn chunks(push: Push) -> impl Iterator<Item = Bytes> {
    // Protobuf allows fields in any order, so the resources can follow all the other fields.
    let other_fields = DeltaDiscoveryResponse {
        type_url: push.kind.type_url().into(),
        nonce: push.nonce.to_string(),
        removed_resources: push.removed.iter().map(ToString::to_string).collect(),
        ..Default::default()
    };
    let resource_sizes = push.resources.iter().map(|resource| field_size(resource));
    let mut chunk = begin(&other_fields, resource_sizes.sum());

    let mut resources = push.resources.into_iter().peekable();
    std::iter::from_fn(move || {
        while let Some(resource) = resources.next_if(|resource| fits(resource, &chunk)) {
            encode_key(RESOURCES_FIELD, WireType::LengthDelimited, &mut chunk);
            encode_varint(resource.encoded_len() as u64, &mut chunk);
            resource.append_to(&mut chunk);
        }
        if chunk.is_empty() {
            return None;
        }

        let full_chunk = std::mem::take(&mut chunk);
        if resources.peek().is_some() {
            chunk = Vec::with_capacity(CHUNK_BYTES);
        }
        Some(Bytes::from(full_chunk))
    })
}

/// An empty chunk takes any resource, so one that is larger than a chunk is sent on its own.
fn fits(resource: &Resource, chunk: &[u8]) -> bool {
    chunk.is_empty() || chunk.len() + field_size(resource) <= CHUNK_BYTES
}

/// The size of a resource as a protobuf field: one byte for the key, the length, and the content.
fn field_size(resource: &Resource) -> usize {
    let length = resource.encoded_len();
    1 + encoded_len_varint(length as u64) + length
}

#[cfg(test)]
mod tests {
    use std::io::{Error, ErrorKind};
    use std::sync::Arc;

    use proptest::prelude::*;
    use tokio::io::BufReader;

    use super::*;
    use crate::protocol::xds_wire::{Reader, ping};
    use crate::translate::envoy::{Kind, Stage};

    /// Reads messages until the first error, while the bytes arrive `read_size` at a time.
    fn read_all(
        bytes: &[u8],
        read_size: usize,
        max_bytes: usize,
    ) -> (Vec<Option<DeltaDiscoveryResponse>>, Error) {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .build()
            .unwrap();

        runtime.block_on(async {
            let mut io = BufReader::with_capacity(read_size, bytes);
            let mut reader = Reader::new(max_bytes);
            let mut messages = Vec::new();
            loop {
                match reader.read(&mut io).await {
                    Ok(message) => messages.push(message),
                    Err(error) => return (messages, error),
                }
            }
        })
    }

    fn cluster_of_size(size: usize) -> Arc<Resource> {
        let cluster = Resource::new(Kind::Cluster, Stage::Upstream, "a", vec![7; size]);
        Arc::new(cluster)
    }

    #[test]
    fn a_message_that_is_too_long_or_malformed_ends_the_stream() {
        let too_long = [0, 0, 1, 0];
        let (_, error) = read_all(&too_long, 1, 255);
        assert!(error.to_string().contains("has 256 bytes"));

        let malformed = [0, 0, 0, 1, 0xff];
        let (_, error) = read_all(&malformed, 1, 255);
        assert_eq!(error.kind(), ErrorKind::InvalidData);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]
        #[test]
        fn a_push_arrives_whole_however_it_is_cut(
            sizes in prop::collection::vec(0..2 * CHUNK_BYTES, 0..4),
            read_size in 50..CHUNK_BYTES,
        ) {
            let push = Push {
                kind: Kind::Cluster,
                nonce: 3,
                resources: sizes.iter().copied().map(cluster_of_size).collect(),
                removed: vec!["b".into()],
            };
            let mut sent = vec![ping()];
            sent.extend(chunks(push));
            sent.push(ping());

            let (messages, error) = read_all(&sent.concat(), read_size, usize::MAX);
            let [None, Some(response), None] = messages.as_slice() else {
                panic!("expected one response between two pings: {messages:?}")
            };

            let received_sizes: Vec<_> = response
                .resources
                .iter()
                .map(|entry| entry.resource.as_ref().unwrap().value.len())
                .collect();
            prop_assert_eq!(received_sizes, sizes);
            prop_assert_eq!(&response.nonce, "3");
            prop_assert_eq!(&response.removed_resources[0], "b");
            prop_assert_eq!(error.kind(), ErrorKind::UnexpectedEof);
        }
    }
}

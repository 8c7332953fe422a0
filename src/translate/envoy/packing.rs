//! Compresses the resources that the operator and the agent keep.
//!
//! The listeners, clusters and route tables of different services are alike in all but a few names.
//! So each is stored as its difference from an earlier resource of the same kind and size.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use lz4_flex::block;

use super::Kind;

/// LZ4 cannot refer further back than this.
const MAX_BYTES: usize = 64 << 10;
/// Sizes that differ by up to about 6% share a template.
const SIZE_CLASS_BITS: u32 = 4;

/// What is needed to restore packed bytes.
#[derive(Debug)]
pub(crate) struct Packing {
    template: Arc<[u8]>,
    pub(crate) length: usize,
}

impl Packing {
    pub(crate) fn unpack_onto(&self, packed: &[u8], output: &mut Vec<u8>) {
        let start = output.len();
        output.resize(start + self.length, 0);
        let result = block::decompress_into_with_dict(packed, &mut output[start..], &self.template);
        debug_assert_eq!(result.ok(), Some(self.length));
    }
}

/// The first resource of each kind and size class. There are few classes, so none is ever removed.
#[derive(Default)]
pub(crate) struct Templates {
    by_class: HashMap<(Kind, usize), Arc<[u8]>>,
    scratch: Vec<u8>,
}

impl Templates {
    /// Returns `None` for a resource that is better left as it is.
    pub(crate) fn pack(&mut self, kind: Kind, bytes: &[u8]) -> Option<(Bytes, Packing)> {
        // The other kinds are small, or hold private keys that no template may keep.
        let is_repetitive = matches!(kind, Kind::Listener | Kind::Cluster | Kind::Routes);
        if !is_repetitive || bytes.len() > MAX_BYTES {
            return None;
        }

        let class = (kind, size_class(bytes.len()));
        let template = self.by_class.entry(class).or_insert_with(|| bytes.into());

        let room = block::get_maximum_output_size(bytes.len());
        self.scratch.resize(room, 0);
        let size = block::compress_into_with_dict(bytes, &mut self.scratch, template).ok()?;

        let packing = Packing {
            template: template.clone(),
            length: bytes.len(),
        };
        Some((Bytes::copy_from_slice(&self.scratch[..size]), packing))
    }
}

/// Keeps only the highest bits of a size.
fn size_class(size: usize) -> usize {
    let low_bits = size.max(1).ilog2().saturating_sub(SIZE_CLASS_BITS);
    size >> low_bits << low_bits
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded())]
        #[test]
        fn packed_bytes_come_back_whole(
            resources in prop::collection::vec(prop::collection::vec(0..3_u8, 0..80), 1..40),
        ) {
            let mut templates = Templates::default();
            for bytes in resources {
                let (packed, packing) = templates.pack(Kind::Cluster, &bytes).unwrap();
                let mut output = vec![9];
                packing.unpack_onto(&packed, &mut output);
                prop_assert_eq!(&output[1..], bytes);
            }
        }
    }

    #[test]
    fn a_resource_that_resembles_an_earlier_one_takes_little_room() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut bytes: Vec<u8> = (0..2000).map(|_| random.u8(..)).collect();
        let mut templates = Templates::default();
        templates.pack(Kind::Listener, &bytes);

        bytes[500..510].fill(0);
        let (packed, _) = templates.pack(Kind::Listener, &bytes).unwrap();
        assert!(packed.len() < 100, "{}", packed.len());
        assert!(templates.pack(Kind::Secret, &bytes).is_none());
    }
}

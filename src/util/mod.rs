//! Small building blocks that know nothing of the mesh: HTTP, processes and digests.

mod backoff;
pub(crate) mod envoy_binary;
pub(crate) mod metrics;
pub mod net;
pub mod process;
pub mod reconnecting;
pub(crate) mod sets;
pub(crate) mod tls_stream;

/// Returns the first eight bytes of the SHA-256 hash. Unlike the standard library's hashes, the
/// result is the same in every process and release.
pub fn digest(bytes: &[u8]) -> u64 {
    let sha256 = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, bytes);
    match sha256.as_ref().first_chunk() {
        Some(first_bytes) => u64::from_be_bytes(*first_bytes),
        None => 0,
    }
}

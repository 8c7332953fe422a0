//! The credentials that the agent has verified, so that a client's next request need not wait.

use std::sync::Arc;

use lru::LruCache;

use super::Bearer;

/// The `Authorization` headers of all entries may add up to this. Their claims take about as much.
const MAX_BYTES: usize = 16 << 20;
/// A shorter header counts as this long, which allows for what each entry costs besides.
const MIN_ENTRY_BYTES: usize = 1 << 10;

pub struct Verified {
    pub bearer: Arc<Bearer>,
    /// The Unix time from which the agent must verify the credential again.
    pub valid_until: i64,
    pub header_bytes: usize,
}

impl Verified {
    fn size(&self) -> usize {
        self.header_bytes.max(MIN_ENTRY_BYTES)
    }
}

/// By the fingerprint of the `Authorization` header. The least recently used entries make room.
pub struct VerifiedCredentials {
    entries: LruCache<String, Verified>,
    bytes: usize,
}

impl Default for VerifiedCredentials {
    fn default() -> Self {
        Self {
            entries: LruCache::unbounded(),
            bytes: 0,
        }
    }
}

impl VerifiedCredentials {
    pub fn find(&mut self, fingerprint: &str, unix_time: i64) -> Option<Arc<Bearer>> {
        let entry = self.entries.get(fingerprint)?;
        (unix_time < entry.valid_until).then(|| entry.bearer.clone())
    }

    pub fn add(&mut self, fingerprint: String, entry: Verified) {
        self.bytes += entry.size();
        if let Some(replaced) = self.entries.put(fingerprint, entry) {
            self.bytes -= replaced.size();
        }

        while self.bytes > MAX_BYTES
            && let Some((_, oldest)) = self.entries.pop_lru()
        {
            self.bytes -= oldest.size();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(header_bytes: usize) -> Verified {
        let bearer = Bearer {
            name: String::new(),
            claims: serde_json::Value::Null,
        };
        Verified {
            bearer: Arc::new(bearer),
            valid_until: 10,
            header_bytes,
        }
    }

    #[test]
    fn many_small_tokens_fit_and_large_ones_push_out_the_oldest() {
        let mut verified = VerifiedCredentials::default();
        for number in (0..16_000).chain(0..16_000) {
            verified.add(number.to_string(), entry(600));
        }
        assert!(verified.find("0", 9).is_some());
        assert!(verified.find("0", 10).is_none());

        for number in 0..100 {
            verified.add(format!("large {number}"), entry(30_000));
        }
        assert!(verified.find("0", 9).is_some());
        assert!(verified.find("1", 9).is_none());
        assert!(verified.bytes <= MAX_BYTES);
    }
}

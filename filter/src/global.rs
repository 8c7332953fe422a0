//! What a proxy asks about global limits, through its agent, and what the operator answers. Both are JSON.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::bucket::{Digest, Level};

pub const PATH: &str = "/v1/limits";
/// The longest that a request waits for the answer. Each hop gives up sooner than the one before it.
pub const TIMEOUT_MS: u64 = 1000;

/// Asks for a token of each limit, or of none. The rates are the operator's own, so a proxy cannot raise them.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Question {
    /// `namespace/name`.
    pub service: String,
    /// By the name of the limit.
    pub keys: BTreeMap<String, Digest>,
}

/// By the name of the limit, without those that the operator does not know. `None` if its store failed.
pub type Answer = Option<BTreeMap<String, Level>>;

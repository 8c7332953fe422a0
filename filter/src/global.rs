//! The JSON messages in which a proxy asks the operator about global rate limits. They travel
//! through the proxy's agent.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::bucket::{Digest, Level};

/// The path on which the agent takes a [`Question`].
pub const PATH: &str = "/v1/limits";
/// The longest time that a request waits for the answer. Each later hop gives up sooner than the
/// one before it.
pub const TIMEOUT_MS: u64 = 1000;

/// Asks for one token from each of some limits, either from all of them or from none. The operator
/// uses the rates that it knows itself, so a proxy cannot raise them.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Question {
    /// The service, as `namespace/name`.
    pub service: String,
    /// The key of the request's bucket, by the name of the limit.
    pub keys: BTreeMap<String, Digest>,
}

/// The level of each bucket, by the name of the limit. Limits that the operator does not know are
/// left out. The answer is `None` if the operator's store failed.
pub type Answer = Option<BTreeMap<String, Level>>;

/// A [`Question`] that may also ask for [loans](crate::loan). An operator of the first release
/// ignores that part.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LoanQuestion {
    #[serde(flatten)]
    pub question: Question,
    #[serde(default)]
    pub borrower: u64,
    /// How many more tokens the proxy would like, by the name of the limit.
    #[serde(default)]
    pub wanted: BTreeMap<String, u32>,
}

/// A bucket's level, which still includes the tokens that it has just lent.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    #[serde(flatten)]
    pub level: Level,
    #[serde(default)]
    pub lent: u32,
}

/// An [`Answer`] to a [`LoanQuestion`].
pub type LoanAnswer = Option<BTreeMap<String, Grant>>;

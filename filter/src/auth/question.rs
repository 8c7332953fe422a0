//! What the filter asks its agent about a credential.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::policy::Jwt;

pub const PATH: &str = "/v1/credential";
pub const TIMEOUT_MS: u64 = 10_000;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Question {
    Token { token: String, jwt: Jwt },
    Password { password: Vec<u8>, hash: String },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer {
    /// With a token's claims.
    Valid(Value),
    /// With a sentence for the client.
    Invalid(String),
    /// With a sentence for the client.
    Unavailable(String),
}

//! The certificate authority, and certificates as functions of time.

mod authority;
pub mod issuance;
mod peer;
pub mod tls;

#[cfg(test)]
mod tests;

pub use authority::{Authority, Holder};
pub use peer::Peer;

/// The name in the operator's certificates. No workload can be given a name under `.internal`.
pub const OPERATOR_NAME: &str = "operator.bowline.internal";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the certificate request is refused: {0}")]
    Request(String),
    #[error("{0}")]
    Authority(String),
    #[error("cannot make a key or certificate: {0}")]
    Generate(#[from] rcgen::Error),
    #[error("cannot set up TLS: {0}")]
    Tls(String),
}

/// Text that must not reach a log.
#[derive(Clone, PartialEq)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: String) -> Self {
        Self(text)
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("<redacted>")
    }
}

/// A certificate chain with its key, both in PEM.
#[derive(Clone, Debug, PartialEq)]
pub struct Credential {
    pub chain: String,
    pub key: Secret,
}

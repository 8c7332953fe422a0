//! What an agent and the CA say to each other, and when the agent asks again.

use std::time::Duration;

use rcgen::{CertificateParams, KeyPair};
use serde::{Deserialize, Serialize};

use super::{Error, Secret};
use crate::model::Terms;

/// Takes a [`Request`] with the pod's token as a bearer token, and answers with [`Issued`].
pub const PATH: &str = "/v1/certificate";
/// The audience of that token. One for another audience, such as the API server, is refused.
pub const AUDIENCE: &str = "bowline.dev";

#[derive(Serialize, Deserialize)]
pub struct Request {
    pub csr: String,
}

impl Request {
    /// With a new key, which never leaves the caller.
    pub fn generate() -> Result<(Self, Secret), Error> {
        let key = KeyPair::generate()?;
        let csr = CertificateParams::default().serialize_request(&key)?.pem()?;
        Ok((Self { csr }, Secret::new(key.serialize_pem())))
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Issued {
    pub chain: String,
    pub bundle: String,
    /// A length of time, not a time, so that the two clocks need not agree.
    pub valid_for: Duration,
    /// Absent where no MeshIdentity sets any.
    pub terms: Option<Terms>,
}

impl Issued {
    /// `jitter`, from 0 to 1, moves the renewal up to a tenth earlier, so that pods started together drift apart.
    pub fn renew_in(&self, jitter: f64) -> Duration {
        let Terms { lifetime, renew_before } = self.terms.unwrap_or_default();
        // A share of the time, since a certificate may be shorter than its terms: it ends no later than its CA.
        let share = 1.0 - renew_before.as_secs_f64() / lifetime.as_secs_f64();
        let seconds = self.valid_for.as_secs_f64() * share * (1.0 - jitter / 10.0);
        Duration::try_from_secs_f64(seconds).unwrap_or_default().max(Duration::from_millis(500))
    }
}

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Key;

#[derive(Clone, Debug, PartialEq)]
pub struct TrustDomain(Arc<str>);

impl TrustDomain {
    /// What all of the domain's SPIFFE IDs start with.
    pub fn prefix(&self) -> String {
        format!("spiffe://{}/", self.0)
    }

    pub fn id(&self, account: &Key) -> String {
        format!("{}ns/{}/sa/{}", self.prefix(), account.namespace, account.name)
    }
}

impl Default for TrustDomain {
    fn default() -> Self {
        Self("cluster.local".into())
    }
}

impl FromStr for TrustDomain {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b".-_".contains(&byte);
        let valid = (1..=255).contains(&name.len()) && name.bytes().all(allowed);
        valid
            .then(|| Self(name.into()))
            .ok_or("a trust domain has lower-case letters, digits, dots, dashes and underscores")
    }
}

impl fmt::Display for TrustDomain {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

/// What a ServiceAccount's certificates are like.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Terms {
    pub lifetime: Duration,
    pub renew_before: Duration,
}

impl Terms {
    /// The name under which agents are sent their terms.
    pub const RESOURCE: &str = "terms";

    pub fn lasting(lifetime: Duration) -> Self {
        Self { lifetime, renew_before: lifetime / 2 }
    }
}

impl Default for Terms {
    fn default() -> Self {
        Self::lasting(Duration::from_hours(24))
    }
}

use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// Why one proxy does not have all of a scope.
#[derive(Clone, Debug, PartialEq)]
pub enum Lag {
    Pending,
    /// With Envoy's reason.
    Rejected(Arc<str>),
}

/// How far a rollout is among the connected proxies that it concerns.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tally {
    /// A digest of what is being rolled out, by which replicas of the operator know that they mean the same.
    pub revision: u64,
    pub total: usize,
    pub acknowledged: usize,
    /// The first proxy by name that has not answered.
    pub waiting_for: Option<String>,
    /// The first proxy by name that refused, and why.
    pub rejection: Option<(String, String)>,
}

impl Tally {
    pub fn count(&mut self, proxy: &str, lag: Option<&Lag>) {
        let one = Self {
            revision: self.revision,
            total: 1,
            acknowledged: lag.is_none().into(),
            waiting_for: (lag == Some(&Lag::Pending)).then(|| proxy.into()),
            rejection: if let Some(Lag::Rejected(reason)) = lag {
                Some((proxy.into(), reason.to_string()))
            } else {
                None
            },
        };
        self.add(one);
    }

    /// Proxies that were sent another revision have not acknowledged this one, whatever they answered.
    pub fn add(&mut self, other: Self) {
        self.total += other.total;
        if other.revision == self.revision {
            self.acknowledged += other.acknowledged;
            self.waiting_for = self.waiting_for.take().into_iter().chain(other.waiting_for).min();
            self.rejection = self.rejection.take().into_iter().chain(other.rejection).min();
        }
    }

    pub fn is_complete(&self) -> bool {
        self.acknowledged == self.total
    }
}

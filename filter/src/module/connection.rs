//! One connection to a TCP port of the service's own sidecar.
//!
//! Envoy's RBAC filter decides on the client's first bytes, by which time a server that speaks first has answered.
//! This decides at the end of the handshake, before the application is dialled, and again whenever bytes pass.

use std::cell::OnceCell;
use std::sync::{Arc, Mutex, PoisonError};

use super::shared::Registry;
use crate::access;
use crate::policy::{Allow, Inbound};

static RULES: Registry<Vec<Allow>> = Registry::new();

/// A service's rules. Loading new ones also changes them for the connections that are open.
pub struct Rules(Arc<Mutex<Vec<Allow>>>);

impl Rules {
    pub fn load(policy: Inbound) -> Self {
        let rules = RULES.get(policy.service);
        *rules.lock().unwrap_or_else(PoisonError::into_inner) = policy.allow;
        Self(rules)
    }
}

pub struct Connection {
    rules: Arc<Mutex<Vec<Allow>>>,
    caller: OnceCell<String>,
}

impl Connection {
    pub fn new(rules: &Rules) -> Self {
        Self { rules: rules.0.clone(), caller: OnceCell::new() }
    }

    pub fn identify(&self, caller: String) {
        let _ = self.caller.set(caller);
    }

    pub fn is_allowed(&self) -> bool {
        let rules = self.rules.lock().unwrap_or_else(PoisonError::into_inner);
        self.caller.get().is_some_and(|caller| access::admits_connection(&rules, caller))
    }
}

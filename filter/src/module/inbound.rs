//! A request arriving at the service's own sidecar: the caller is checked, then the limits.

use super::abi::{Exchange, Side};
use super::limits::{Admission, Limits};
use crate::path::Path;
use crate::policy::{Inbound, Key};
use crate::reply::Problem;
use crate::{CALLER_HEADER, CLIENT_HEADER, VERSION_HEADER, access};

pub struct Guard {
    pub policy: Inbound,
    pub limits: Limits,
    counts_clients: bool,
}

impl Guard {
    pub fn new(mut policy: Inbound) -> Self {
        let counts_clients = policy.limits.iter().any(|limit| limit.key == Key::ClientIp);
        let limits = Limits::new(&policy.service, std::mem::take(&mut policy.limits));
        Self { policy, limits, counts_clients }
    }

    pub fn admit(&self, exchange: &mut Exchange) -> Result<Admission, Problem> {
        let caller = exchange.peer_id();
        let client_ip = self.counts_clients.then(|| self.client_ip(exchange, caller.as_ref())).flatten();
        exchange.remove_reserved(Side::Request, if caller.is_some() { &[VERSION_HEADER] } else { &[] });
        if let Some(caller) = &caller {
            exchange.set(Side::Request, CALLER_HEADER, caller.as_bytes());
        }
        let method = exchange.first(Side::Request, ":method").unwrap_or_default();
        let path = Path::new(exchange.first(Side::Request, ":path").unwrap_or_default());
        access::check(&self.policy, caller.as_deref(), method, &path)?;
        self.limits.admit(exchange, caller.as_deref(), client_ip.as_deref(), &path)
    }

    fn client_ip(&self, exchange: &Exchange, caller: Option<&String>) -> Option<Vec<u8>> {
        if caller.is_some_and(|caller| self.policy.gateways.contains(caller)) {
            exchange.first(Side::Request, CLIENT_HEADER).map(Vec::from)
        } else {
            exchange.peer_ip().map(|ip| ip.to_string().into())
        }
    }
}

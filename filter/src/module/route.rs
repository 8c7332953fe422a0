//! The policy of one of Envoy's routes, joined to the shared state that it needs.

use std::sync::{Arc, LazyLock};

use super::cache;
use super::guarded_listener::GuardedListener;
use super::inbound::InboundRoute;
use super::limits::Limits;
use super::meters::{self, SharedMeter};
use super::outbound::OutboundRoute;
use super::single_pass::{self, Offer, Shortcut};
use crate::cache::DEFAULT_BYTES;
use crate::lock;
use crate::policy::{Cors, EdgeRule, Policy, ServiceRule};
use crate::reply::Reason;

/// Each loaded [`Policy::Traced`] holds a clone of this, so its count shows whether there is one.
static TRACING: LazyLock<Arc<()>> = LazyLock::new(Arc::default);

pub fn is_tracing_on() -> bool {
    Arc::strong_count(&TRACING) > 1
}

/// What Envoy keeps for a route. Requests keep clones of the [`Route`], which may outlive this.
pub struct LoadedRoute {
    pub route: Route,
    _offer: Option<Offer>,
}

impl LoadedRoute {
    pub fn load(policy: Policy) -> Self {
        let route = Route::load(policy);
        let mut offer = None;
        match &route {
            Route::Outbound(outbound) if outbound.guarded_listener.is_some() => {
                offer = Some(Offer::new(outbound));
            }
            // This is in the table that makes the proxy ready.
            Route::Report => single_pass::note_ready(),
            _ => {}
        }
        Self {
            route,
            _offer: offer,
        }
    }
}

/// A loaded [`Policy`]. The variants are described there.
#[derive(Clone)]
pub enum Route {
    Outbound(Arc<OutboundRoute>),
    Inbound(Arc<InboundRoute>),
    Edge {
        trusted_hops: u8,
        /// Set if the route leads to a plain Service, which is one outside the mesh.
        plain_meter: Option<SharedMeter>,
        rule: Option<EdgeRule>,
        cors: Option<Arc<Cors>>,
        shortcut: Option<Arc<Shortcut>>,
    },
    Exit,
    Rule {
        policy: Arc<ServiceRule>,
        meter: SharedMeter,
    },
    Forward {
        _tracing: Option<Arc<()>>,
    },
    Refuse {
        status: u16,
        reason: Reason,
        detail: String,
        meter: SharedMeter,
        trusted_hops: u8,
    },
    Report,
}

impl Route {
    fn load(policy: Policy) -> Self {
        match policy {
            Policy::Outbound(policy) => Self::Outbound(Arc::new(OutboundRoute::new(*policy))),
            Policy::Inbound(policy) => Self::Inbound(Arc::new(InboundRoute::new(policy))),
            Policy::Edge {
                trusted_hops,
                plain,
                cache_bytes,
                rule,
                cors,
                single_pass,
            } => {
                if plain.is_none() {
                    lock(&cache::STORE).resize(cache_bytes.unwrap_or(DEFAULT_BYTES));
                }
                Self::Edge {
                    trusted_hops,
                    plain_meter: plain.as_deref().map(meters::for_service),
                    rule,
                    cors: cors.map(Arc::new),
                    shortcut: single_pass.map(Shortcut::new).map(Arc::new),
                }
            }
            Policy::Exit => Self::Exit,
            Policy::Rule(policy) => Self::Rule {
                meter: meters::for_service(&policy.service),
                policy: policy.into(),
            },
            Policy::Forward => Self::Forward { _tracing: None },
            Policy::Traced => Self::Forward {
                _tracing: Some(TRACING.clone()),
            },
            Policy::Refuse {
                status,
                reason,
                detail,
                trusted_hops,
            } => Self::Refuse {
                trusted_hops,
                status,
                reason,
                detail,
                meter: meters::for_service(meters::NO_SERVICE),
            },
            Policy::Report => Self::Report,
        }
    }

    /// Whether the next hop is an application, and not another of Bowline's proxies or listeners.
    pub fn leads_to_application(&self) -> bool {
        match self {
            Self::Inbound(_) => true,
            Self::Edge { plain_meter, .. } => plain_meter.is_some(),
            _ => false,
        }
    }

    pub fn edge_rule(&self) -> Option<EdgeRule> {
        match self {
            Self::Edge { rule, .. } => *rule,
            Self::Rule { policy, .. } => Some(policy.rule),
            _ => None,
        }
    }

    /// The CORS filter of a route's rule.
    pub fn cors(&self) -> Option<&Cors> {
        match self {
            Self::Edge { cors, .. } => cors.as_deref(),
            Self::Rule { policy, .. } => policy.cors.as_ref(),
            _ => None,
        }
    }

    pub fn guarded_listener(&self) -> Option<&GuardedListener> {
        match self {
            Self::Outbound(outbound) => outbound.guarded_listener.as_ref(),
            _ => None,
        }
    }

    pub fn limits(&self) -> Option<&Limits> {
        match self {
            Self::Inbound(inbound) => Some(&inbound.limits),
            _ => Some(&self.guarded_listener()?.limits),
        }
    }
}

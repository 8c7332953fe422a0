//! What differs between a gateway and a sidecar when they follow the same rule.

use crate::model::policy::{EdgeRule, Policy, ServiceRule, SinglePass};
use crate::model::{Destination, Key, Route};
use crate::translate::envoy::{Dialect, names};

/// The settings that all policies in one gateway's route tables share.
#[derive(Clone, Copy)]
pub struct EdgeSettings {
    pub dialect: Dialect,
    pub trusted_hops: u8,
    pub proxy_protocol: bool,
    pub cache_bytes: Option<u64>,
}

impl EdgeSettings {
    /// The native filter's policy for the requests that match no route.
    pub fn table_policy(self) -> Policy {
        self.policy(None, None, None)
    }

    pub(super) fn policy(
        self,
        matched: Option<(&Route, EdgeRule)>,
        plain_service: Option<&Key>,
        single_pass: Option<SinglePass>,
    ) -> Policy {
        self.dialect.adapt(Policy::Edge {
            trusted_hops: self.trusted_hops,
            plain: plain_service.map(Key::to_string),
            cache_bytes: self.cache_bytes,
            rule: matched.map(|(_, rule)| rule),
            cors: matched.and_then(|(route, _)| route.cors.clone()),
            single_pass,
        })
    }
}

/// The proxy that follows a route.
#[derive(Clone, Copy)]
pub enum Router<'a> {
    Gateway(EdgeSettings),
    /// The sidecar of a pod that calls this Service.
    Sidecar(&'a Key),
}

impl Router<'_> {
    pub(super) fn trusted_hops(self) -> u8 {
        match self {
            Self::Gateway(edge) => edge.trusted_hops,
            Self::Sidecar(_) => 0,
        }
    }

    /// The native filter's policy for a route, or for one of its backends.
    pub(super) fn policy(
        self,
        route: &Route,
        rule: EdgeRule,
        backend: Option<&Destination>,
    ) -> Policy {
        match self {
            Self::Gateway(edge) => {
                let plain = backend.filter(|backend| backend.plain.is_some());
                edge.policy(
                    Some((route, rule)),
                    plain.map(|backend| &backend.service),
                    None,
                )
            }
            Self::Sidecar(parent) => Policy::Rule(Box::new(ServiceRule {
                rule,
                service: backend
                    .map_or(parent, |backend| &backend.service)
                    .to_string(),
                is_meshed: backend.is_some_and(|backend| backend.plain.is_none()),
                cors: route.cors.clone(),
            })),
        }
    }

    pub(super) fn cluster(self, destination: &Destination) -> String {
        let Destination { service, port, .. } = destination;
        match (self, destination.plain) {
            (Self::Gateway(_), Some(protocol)) => names::plain(service, *port, protocol),
            (Self::Gateway(_), None) => names::guarded_listener(service, *port),
            (Self::Sidecar(_), Some(protocol)) => names::backend(service, *port, protocol),
            (Self::Sidecar(_), None) => names::service_listener(service, *port),
        }
    }
}

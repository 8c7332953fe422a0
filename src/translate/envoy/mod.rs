//! Turns the model into Envoy's resources. This module is pure: it does no I/O.
//!
//! Each resource is encoded once, and is shared by every proxy that gets it. Resources are grouped
//! into [`Bundle`]s, and each bundle names the proxies that get it.
//!
//! `service`, `workload` and `gateway` build the bundles, so they are the places to start reading.
//! `names` lists what the resources are called, and explains the service listener and the guarded
//! listener.

pub mod bootstrap;
mod cluster;
mod codec;
mod dev_proxy;
mod dialect;
mod ejection;
mod endpoints;
mod gateway;
mod grpc_json;
mod inbound;
mod listener;
mod local_reply;
mod manager;
mod names;
mod overload;
mod packing;
mod plain;
mod proto;
mod refusals;
mod resource;
mod route;
mod rules;
mod service;
mod service_routes;
mod single_pass;
mod telemetry;
mod tls;
mod workload;

#[cfg(test)]
mod tests;

pub use dialect::Dialect;
pub(crate) use names::{STREAM_LISTENERS, port_of_service_listener, port_of_subset};
pub(crate) use packing::{Packing, Templates};
pub(crate) use refusals::Refusals;
pub use resource::{Bundle, BundleId, Kind, Pool, Resource, Stage};
pub use telemetry::{NAME_VARIABLE, bundle as telemetry_bundle};
pub use tls::{BUNDLE_SECRET, CERTIFICATE_SECRET, bundle_secret, certificate_secret};
pub use workload::{identity_bundles, trust_bundle};

use self::dialect::Target;
use crate::model::{Gateway, Key, Mesh, PlainService, Service, Workload};

impl Dialect {
    /// Encodes what sidecars and gateways need in order to call a service.
    pub fn service_bundles(self, mesh: &Mesh, service: &Service) -> Vec<Bundle> {
        let target = Target {
            mesh,
            dialect: self,
        };
        service::bundles(target, service)
    }

    /// Encodes a gateway's route tables and certificates.
    pub fn gateway_bundles(self, key: &Key, gateway: &Gateway) -> Vec<Bundle> {
        gateway::bundles(self, key, gateway)
    }

    /// [`Self::plain_bundles_in`] for a mesh with the default settings.
    pub fn plain_bundles(self, key: &Key, service: &PlainService) -> Vec<Bundle> {
        self.plain_bundles_in(&Mesh::default(), key, service)
    }

    /// Encodes what proxies need for the routes to and on a Service that has no MeshService.
    pub fn plain_bundles_in(self, mesh: &Mesh, key: &Key, service: &PlainService) -> Vec<Bundle> {
        let target = Target {
            mesh,
            dialect: self,
        };
        plain::bundles(target, key, service)
    }

    /// Encodes the resources of one pod's proxy, and the listeners that lead callers to that pod.
    pub fn workload_bundles(self, mesh: &Mesh, workload: &Workload) -> Vec<Bundle> {
        let target = Target {
            mesh,
            dialect: self,
        };
        workload::bundles(target, workload)
    }
}

/// [`Dialect::service_bundles`] for proxies of the current release.
pub fn service_bundles(mesh: &Mesh, service: &Service) -> Vec<Bundle> {
    Dialect::Current.service_bundles(mesh, service)
}

/// [`Dialect::gateway_bundles`] for proxies of the current release.
pub fn gateway_bundles(key: &Key, gateway: &Gateway) -> Vec<Bundle> {
    Dialect::Current.gateway_bundles(key, gateway)
}

/// [`Dialect::plain_bundles`] for proxies of the current release.
pub fn plain_bundles(key: &Key, service: &PlainService) -> Vec<Bundle> {
    Dialect::Current.plain_bundles(key, service)
}

/// [`Dialect::workload_bundles`] for proxies of the current release.
pub fn workload_bundles(mesh: &Mesh, workload: &Workload) -> Vec<Bundle> {
    Dialect::Current.workload_bundles(mesh, workload)
}

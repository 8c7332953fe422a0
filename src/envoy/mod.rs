//! Pure: from the model to Envoy's resources, each encoded once and shared by every proxy that gets it.

pub mod bootstrap;
mod cluster;
mod door;
mod gateway;
mod inbound;
mod listener;
mod names;
mod proto;
mod resource;
mod route;
mod service;
mod telemetry;
mod tls;
mod translation;
mod workload;

#[cfg(test)]
mod tests;

pub use gateway::{bundles as gateway_bundles, plain_bundles};
pub use resource::{Bundle, BundleId, Kind, Pool, Resource, Stage};
pub use service::bundles as service_bundles;
pub use telemetry::{NAME_VARIABLE, bundle as telemetry_bundle};
pub use tls::{BUNDLE_SECRET, CERTIFICATE_SECRET, bundle_secret, certificate_secret};
pub use workload::{bundles as workload_bundles, identity_bundles, trust_bundle};

//! Where objects come from: Kubernetes watches, or YAML files. Both feed the same store.

pub mod files;
pub(crate) mod guards;
pub mod manifests;
pub mod named;
pub mod validation;
pub mod watch;
mod watched_object;
pub mod yaml;

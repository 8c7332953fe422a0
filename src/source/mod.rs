//! Where objects come from: Kubernetes watches or YAML files. Both decode into the same slim objects for one store.

pub mod decode;
mod descriptors;
pub mod files;
pub mod guards;
pub mod kind;
pub mod manifest;
pub mod manifests;
pub mod named;
pub mod object;
pub mod revision;
mod secret;
pub mod store;
pub mod watch;
pub mod yaml;

use std::sync::Arc;

pub use descriptors::ConfigMap;
pub use kind::{Kind, Subject};
pub use object::{Declared, Meta, Object, Pod, Service};
pub use secret::Secret;
pub use store::Store;

use crate::model::Trust;
use crate::pod::Installation;

#[derive(Clone, Debug)]
pub enum Event {
    Upsert(Object),
    Remove(Subject),
    /// It counts only for an object that is already there.
    Accepted(revision::Revision),
    /// Whether the source has the kind at all.
    Installed(Kind, bool),
    Trust(Arc<Trust>),
    Installation(Arc<Installation>),
}

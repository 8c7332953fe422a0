//! Where objects come from: Kubernetes watches or YAML files. Both decode into the same slim objects for one store.

pub mod decode;
pub mod files;
pub mod kind;
pub mod named;
pub mod object;
mod secret;
pub mod store;
pub mod watch;
pub mod yaml;

use std::sync::Arc;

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
    /// Whether the source has the kind at all.
    Installed(Kind, bool),
    Trust(Arc<Trust>),
    Installation(Arc<Installation>),
}

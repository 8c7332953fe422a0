//! The control plane that `bowline operator` and `bowline dev` share: the pipeline, and the port that agents call.

mod acceptor;
mod client;
mod engine;
mod server;
pub mod tallies;

pub use acceptor::{Acceptor, Clients};
pub use client::Connection;
pub use engine::Engine;
pub use server::{Authenticator, Refusal, Server};

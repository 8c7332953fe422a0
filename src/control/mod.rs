//! The control plane that `bowline operator` and `bowline dev` share: the pipeline, and the port that agents call.

mod acceptor;
pub mod census;
mod client;
mod engine;
mod issuer;
mod server;
pub mod tallies;
mod throttle;

pub use acceptor::{Acceptor, Clients};
pub use client::{Connection, dial_xds};
pub use engine::Engine;
pub use issuer::{Authenticator, Refusal};
pub use server::Server;

/// The flags for the CA.
#[derive(Clone, Debug, clap::Args)]
pub struct CaSettings {
    /// How long a root is valid; it is rotated at half of that
    #[arg(long, default_value = "365d", value_parser = parse_root_lifetime, value_name = "DURATION")]
    pub root_lifetime: std::time::Duration,
    /// Sign with your own CA: a folder with tls.crt, tls.key and ca.crt, which is followed when it changes
    #[arg(long, value_name = "FOLDER")]
    pub issuer: Option<std::path::PathBuf>,
}

fn parse_root_lifetime(text: &str) -> Result<std::time::Duration, String> {
    use crate::api::time::{DAY, SECOND, Span};
    Span::<{ 10 * SECOND }, { 36500 * DAY }>::try_from(text.to_owned()).map(Span::get)
}

//! Runs in each pod: keeps a certificate, runs Envoy, and stands between Envoy and the operator.

pub mod envoy;
mod identity;
mod relay;
mod sds;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use envoy_types::pb::envoy::service::discovery::v3::aggregated_discovery_service_server::AggregatedDiscoveryServiceServer;
use envoy_types::pb::envoy::service::secret::v3::secret_discovery_service_server::SecretDiscoveryServiceServer;
use tokio::net::UnixListener;
use tower::ServiceExt;

use self::envoy::Envoy;
use self::identity::Identity;
use crate::api::time::parse_duration;
use crate::process::{self, Task};
use crate::{net, xds};

#[derive(Clone, Debug, clap::Args)]
pub struct Settings {
    /// The operator's host and port
    #[arg(long, value_name = "HOST:PORT")]
    pub operator: String,
    /// The pod's ServiceAccount token, of the audience bowline.dev; it is read for each request
    #[arg(long, value_name = "FILE")]
    pub token_file: PathBuf,
    /// The roots by which the operator is verified, in PEM
    #[arg(long, value_name = "FILE")]
    pub trust_bundle: PathBuf,
    /// What to call this proxy in logs
    #[arg(long, env = "HOSTNAME", default_value = "proxy")]
    pub name: String,
    /// The Envoy binary [default: envoy in PATH]
    #[arg(long, env = "BOWLINE_ENVOY", value_name = "PATH")]
    pub envoy: Option<PathBuf>,
    /// Where Envoy's admin interface listens; it has no authentication, so keep it on loopback
    #[arg(long, default_value = "127.0.0.1:15000", value_name = "ADDRESS")]
    pub admin: SocketAddr,
    /// Envoy's worker threads
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u16).range(1..=256))]
    pub concurrency: u16,
    /// How long requests in flight get to finish on SIGTERM
    #[arg(long, default_value = "20s", value_parser = parse_duration, value_name = "DURATION")]
    pub drain_timeout: Duration,
}

pub async fn run(settings: Settings) -> Result<()> {
    let termination = process::termination()?;
    // Only this user may enter it, which guards the socket that hands out the private key.
    let folder = process::private_folder()?;
    let envoy = Envoy::prepare(&settings, folder.path())?;
    let socket = UnixListener::bind(envoy.agent_socket()).context("opening the socket for Envoy")?;

    let identity = Arc::new(Identity::new(&settings));
    let _renewal = Task::spawn(identity.clone().keep_renewed());
    let _server = Task::spawn(serve_envoy(socket, identity));
    envoy.supervise(termination).await
}

async fn serve_envoy(socket: UnixListener, identity: Arc<Identity>) {
    let secrets = sds::Secrets::new(identity.clone());
    let ads = AggregatedDiscoveryServiceServer::new(relay::Relay::new(identity, secrets.clone()));
    let sds = SecretDiscoveryServiceServer::new(secrets);
    loop {
        let (stream, _) = net::persist("accept Envoy's connection", || async { Ok(socket.accept().await?) }).await;
        let (ads, sds) = (ads.clone(), sds.clone());
        tokio::spawn(net::serve(stream, move |request| {
            let (ads, sds) = (ads.clone(), sds.clone());
            async move {
                let is_ads = request.uri().path() == xds::ads::PATH;
                let Ok(response) = if is_ads { ads.oneshot(request).await } else { sds.oneshot(request).await };
                response
            }
        }));
    }
}

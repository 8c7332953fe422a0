//! The agent, which runs in each pod. It keeps the pod's certificate renewed, runs Envoy, and
//! carries Envoy's calls to the operator.

mod credentials;
pub mod envoy;
mod health;
mod idempotency;
mod identity;
mod limits;
mod on_demand;
mod pushed_settings;
mod relay;
mod sds;
mod shelf;
mod socket_balancing;

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use envoy_types::pb::envoy::service::discovery::v3::aggregated_discovery_service_server::AggregatedDiscoveryServiceServer;
use envoy_types::pb::envoy::service::secret::v3::secret_discovery_service_server::SecretDiscoveryServiceServer;
use http::{Request, Response};
use hyper::body::Incoming;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::OnceCell;
use tokio_util::task::AbortOnDropHandle;
use tower::ServiceExt;

use self::credentials::Credentials;
use self::envoy::Envoy;
use self::health::Health;
use self::identity::Identity;
use self::limits::Limits;
use self::on_demand::{Loader, OnDemand};
use self::relay::Relay;
use self::sds::Secrets;
use crate::api::time::parse_duration;
use crate::api::value::Size;
use crate::translate::pod::probe::{self, Probes};
use crate::translate::pod::{HEALTH_PORT, scrape};
use crate::util::net::{self, Body};
use crate::util::process;

/// A sidecar that would get more clusters than this loads services on their first call instead. With
/// this many, which is about 80 services, it stays below 64 MiB.
const MAX_PRELOADED_CLUSTERS: usize = 250;

#[derive(Clone, Debug, clap::Args)]
pub struct Settings {
    /// The operator's host and port
    #[arg(long, value_name = "HOST:PORT")]
    pub operator: String,
    /// The pod's ServiceAccount token for the audience bowline.dev; it is reread for each request
    #[arg(long, value_name = "FILE")]
    pub token_file: PathBuf,
    /// The root certificates that verify the operator, in PEM
    #[arg(long, value_name = "FILE")]
    pub trust_bundle: PathBuf,
    /// This proxy's name in logs
    #[arg(long, env = "HOSTNAME", default_value = "proxy")]
    pub name: String,
    /// The workload's name in traces
    #[arg(
        long,
        env = "SERVICE_ACCOUNT",
        default_value = "proxy",
        value_name = "NAME"
    )]
    pub service: String,
    /// The Envoy binary [default: envoy in PATH]
    #[arg(long, env = "BOWLINE_ENVOY", value_name = "PATH")]
    pub envoy: Option<PathBuf>,
    /// Where Envoy's admin interface listens; it has no authentication, so keep it on loopback
    #[arg(long, default_value = "127.0.0.1:15000", value_name = "ADDRESS")]
    pub admin: SocketAddr,
    /// Envoy's worker threads
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u16).range(1..=256))]
    pub concurrency: u16,
    /// The proxy sheds load as it nears this much memory [default: the container's limit]
    #[arg(long, value_name = "SIZE")]
    pub memory_limit: Option<Size>,
    /// How long requests in flight get to finish on SIGTERM
    #[arg(long, default_value = "20s", value_parser = parse_duration, value_name = "DURATION")]
    pub drain_timeout: Duration,
    /// A folder for Envoy's sockets and files that no one else can reach [default: a temporary one]
    #[arg(long, value_name = "FOLDER")]
    pub state: Option<PathBuf>,
    /// Accept the connections that traffic capture redirects
    #[arg(long)]
    pub capture: bool,
    /// The pod's IP address; if it is set, the agent serves probes and metrics on it
    #[arg(long, env = "POD_IP", value_name = "IP")]
    pub pod_ip: Option<IpAddr>,
    /// The port for probes and metrics
    #[arg(long, default_value_t = HEALTH_PORT, value_name = "PORT")]
    pub health_port: u16,
    /// The application's own probes, as the webhook writes them
    #[arg(
        long,
        env = probe::VARIABLE,
        value_parser = parse_probes,
        default_value = "{}",
        value_name = "JSON",
        hide = true
    )]
    pub probes: Probes,
    /// Where the application serves its metrics, as the webhook writes it
    #[arg(long, env = scrape::VARIABLE, value_parser = parse_target, value_name = "JSON", hide = true)]
    pub app_metrics: Option<scrape::Target>,
}

impl Settings {
    /// Only traffic capture shows the filter a connection before it needs its listener.
    fn max_preloaded_clusters(&self) -> usize {
        if self.capture {
            MAX_PRELOADED_CLUSTERS
        } else {
            usize::MAX
        }
    }

    fn memory_limit(&self) -> Option<u64> {
        self.memory_limit
            .map(Size::bytes)
            .or_else(process::memory_limit)
    }
}

fn parse_probes(json: &str) -> serde_json::Result<Probes> {
    serde_json::from_str(json)
}

fn parse_target(json: &str) -> serde_json::Result<scrape::Target> {
    serde_json::from_str(json)
}

/// Runs the agent and Envoy until the process is told to end.
pub async fn run(settings: Settings) -> Result<()> {
    let termination = process::termination()?;

    // Only this user may enter the folder, which protects the socket that serves the private key.
    // A temporary folder is deleted when this function returns.
    let temporary_folder;
    let folder = match &settings.state {
        Some(folder) => folder.as_path(),
        None => {
            temporary_folder = process::private_folder()?;
            temporary_folder.path()
        }
    };

    let envoy = Envoy::prepare(&settings, folder)?;
    let agent_socket = listen(&envoy.agent_socket())?;
    let idempotency_socket = listen(&envoy.once_socket())?;
    let identity = Arc::new(Identity::new(&settings));

    let _health = start_health_server(&settings, &envoy, &identity)?;
    let _renewal = spawn_until_dropped(identity.clone().keep_renewed());
    let _idempotency = spawn_until_dropped(idempotency::serve(
        idempotency_socket,
        identity.clone(),
        settings.memory_limit(),
    ));

    let markers = bowline_filter::on_demand::folder(&envoy.agent_socket());
    let (on_demand, loader) = OnDemand::new(markers, settings.max_preloaded_clusters())?;
    let services = Services::new(identity, on_demand, loader);
    let _server = spawn_until_dropped(serve_envoy(agent_socket, services));

    envoy.supervise(termination).await
}

/// Spawns a task that is aborted when the returned handle is dropped.
fn spawn_until_dropped(task: impl Future<Output = ()> + Send + 'static) -> AbortOnDropHandle<()> {
    AbortOnDropHandle::new(tokio::spawn(task))
}

/// Starts to serve probes and metrics, if the pod's IP address is known.
fn start_health_server(
    settings: &Settings,
    envoy: &Envoy,
    identity: &Arc<Identity>,
) -> Result<Option<AbortOnDropHandle<()>>> {
    let Some(pod_ip) = settings.pod_ip else {
        return Ok(None);
    };

    let listener = net::listen_on_reserved(SocketAddr::new(pod_ip, settings.health_port))?;
    let health = Health {
        envoy: envoy.clone(),
        identity: identity.clone(),
        pod_ip,
        probes: settings.probes.clone(),
        app_metrics: settings.app_metrics.clone(),
        operator_service: settings.capture.then(|| settings.operator.clone()),
        socket_balancing: OnceCell::new(),
    };
    Ok(Some(spawn_until_dropped(health.serve(listener))))
}

fn listen(path: &Path) -> Result<UnixListener> {
    // An earlier run of this container may have left its socket file behind.
    let _ = std::fs::remove_file(path);
    UnixListener::bind(path).context("opening a socket for Envoy")
}

/// Waits for Envoy's next connection, and retries after any error.
async fn accept_from_envoy(socket: &UnixListener) -> UnixStream {
    let accept = || async {
        let (stream, _address) = socket.accept().await?;
        Ok(stream)
    };
    net::persist("accept Envoy's connection", accept).await
}

async fn serve_envoy(socket: UnixListener, services: Services) {
    loop {
        let stream = accept_from_envoy(&socket).await;
        let services = services.clone();
        let handler = move |request| services.clone().route(request);
        tokio::spawn(net::serve_envoy(stream, handler));
    }
}

/// Everything that Envoy and its filter call on the agent's socket.
#[derive(Clone)]
struct Services {
    ads: AggregatedDiscoveryServiceServer<Relay>,
    sds: SecretDiscoveryServiceServer<Secrets>,
    limits: Limits,
    loader: Loader,
    credentials: Arc<Credentials>,
}

impl Services {
    fn new(identity: Arc<Identity>, on_demand: OnDemand, loader: Loader) -> Self {
        let secrets = Secrets::new(identity.clone());
        let limits = Limits::new(identity.clone());
        let relay = Relay::new(identity, secrets.clone(), on_demand);

        Self {
            ads: AggregatedDiscoveryServiceServer::new(relay),
            sds: SecretDiscoveryServiceServer::new(secrets),
            limits,
            loader,
            credentials: Credentials::new(),
        }
    }

    async fn route(self, request: Request<Incoming>) -> Response<Body> {
        // The error type of the gRPC servers is `Infallible`.
        let Ok(response) = match request.uri().path() {
            relay::PATH => self.ads.oneshot(request).await,
            bowline_filter::global::PATH => Ok(self.limits.serve(request).await),
            bowline_filter::auth::question::PATH => Ok(self.credentials.serve(request).await),
            bowline_filter::on_demand::PATH => Ok(self.loader.serve(request).await),
            _ => self.sds.oneshot(request).await,
        };
        response
    }
}

//! The operator: feeds the control plane from Kubernetes, and does everything that writes to it.
//!
//! Every replica serves xDS, signs and injects. The holder of a Lease writes.

mod ca;
mod fixtures;
mod ledger;
mod peers;
mod reconciler;
mod status;
mod token;
mod write;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use http::StatusCode;
use kube::Client;
use kube_lease_manager::LeaseManagerBuilder;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinHandle;

use self::reconciler::Reconciler;
use crate::api::time::parse_duration;
use crate::control::{Acceptor, Clients, Server};
use crate::model::{Key, Mesh, TrustDomain};
use crate::pod::Installation;
use crate::process::{self, Task};
use crate::source::Event;
use crate::{net, webhook};

const LEASE: &str = "bowline";
const LEASE_SECONDS: u64 = 10;
/// The Lease is renewed this long before it runs out.
const LEASE_GRACE_SECONDS: u64 = 5;
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, clap::Args)]
pub struct Settings {
    /// Where agents and other replicas reach this one
    #[arg(long, default_value = "[::]:15010", value_name = "ADDRESS")]
    listen: SocketAddr,
    /// Where the injection webhook listens, with --installation
    #[arg(long, default_value = "[::]:15017", value_name = "ADDRESS")]
    webhook_listen: SocketAddr,
    /// Where /livez and /readyz are served
    #[arg(long, value_name = "ADDRESS")]
    health_listen: Option<SocketAddr>,
    /// The namespace of the CA's Secret and the Lease [default: the pod's own, or that of the kubeconfig's context]
    #[arg(long, short)]
    namespace: Option<String>,
    /// This replica's name, which is its pod's
    #[arg(long, env = "HOSTNAME", default_value = "operator")]
    name: String,
    /// The first part of every SPIFFE ID
    #[arg(long, default_value_t)]
    trust_domain: TrustDomain,
    /// The longest lifetime that a MeshIdentity may ask for
    #[arg(long, default_value = "30d", value_parser = parse_duration, value_name = "DURATION")]
    max_lifetime: Duration,
    /// How long a new root is valid
    #[arg(long, default_value = "3650d", value_parser = parse_duration, value_name = "DURATION")]
    root_lifetime: Duration,
    /// The chart's values for sidecars and gateways; without them, the operator injects nothing and runs no gateway
    #[arg(long, env = "BOWLINE_INSTALLATION", value_parser = parse_installation, value_name = "JSON")]
    installation: Option<Arc<Installation>>,
}

fn parse_installation(json: &str) -> serde_json::Result<Arc<Installation>> {
    serde_json::from_str(json)
}

/// What has to end in order: the webhook finishes its requests, and the Lease is handed on.
type Farewells = Vec<JoinHandle<()>>;

pub async fn run(settings: Settings) -> Result<()> {
    let termination = process::termination()?;
    let client = Client::try_default().await.context("cannot find a cluster; set KUBECONFIG")?;
    let mut farewells = Farewells::new();
    let result = tokio::select! {
        result = operate(settings, client, &mut farewells) => result,
        () = termination => Ok(()),
    };
    let _ = tokio::time::timeout(SHUTDOWN_TIMEOUT, futures::future::join_all(farewells)).await;
    result
}

async fn operate(settings: Settings, client: Client, farewells: &mut Farewells) -> Result<()> {
    let namespace = settings.namespace.clone().unwrap_or_else(|| client.default_namespace().into());
    let (ready, is_ready) = watch::channel(false);
    let _health = match settings.health_listen {
        Some(address) => Some(Task::spawn(serve_health(net::listen(address).await?, is_ready))),
        None => None,
    };

    let authority = Arc::new(net::persist("load the CA", || ca::load(&client, &namespace, &settings)).await);
    tracing::info!(bundle = format!("{:016x}", crate::digest(authority.bundle().as_bytes())), "loaded the CA");
    let acceptor = Arc::new(Acceptor::new(authority.clone(), Clients::Mesh));
    let mesh =
        Mesh { trust_domain: settings.trust_domain.clone(), max_lifetime: settings.max_lifetime, loopback: false };
    let facts = [Event::TrustBundle(authority.bundle().into())]
        .into_iter()
        .chain(settings.installation.clone().map(Event::Installation));
    let reconciler = Reconciler::start(client.clone(), mesh, facts.collect(), acceptor.clone()).await?;

    // Only now, so that an agent finds either no operator or one that knows everything.
    let listener = net::listen(settings.listen).await?;
    let address = listener.local_addr()?;
    tracing::info!(%address, "serving");
    let server = Server::new(reconciler.catalog(), acceptor, token::Reviewer(client.clone()), settings.max_lifetime);
    let _server = Task::spawn(server.run(listener));

    let lease =
        || LeaseManagerBuilder::new(client.clone(), LEASE).with_namespace(&namespace).with_identity(&settings.name);
    let lease = || async { Ok(lease().with_duration(LEASE_SECONDS).with_grace(LEASE_GRACE_SECONDS).build().await?) };
    let (leading, election) = net::persist("open the Lease", lease).await.watch().await;
    farewells.push(tokio::spawn(async { drop(election.await) }));
    let _class = Task::spawn(fixtures::keep_gateway_class(client.clone(), leading.clone()));

    let (_running, stopped) = tokio::sync::oneshot::channel::<()>();
    let _roots = if let Some(installation) = settings.installation.clone() {
        let (service, listener) = (installation.service.clone(), net::listen(settings.webhook_listen).await?);
        let acceptor = Acceptor::new(authority.clone(), Clients::ApiServer(format!("{service}.{namespace}.svc")));
        farewells.push(tokio::spawn(webhook::serve(listener, Arc::new(acceptor), installation, async {
            drop(stopped.await)
        })));
        // A replica is ready once the API server can call it.
        Some(Task::spawn(fixtures::keep_webhook(client, service, authority.bundle().into(), leading.clone(), ready)))
    } else {
        ready.send_replace(true);
        None
    };

    let service = settings.installation.as_ref().map(|it| Key::new(&namespace, &it.service));
    reconciler
        .run(leading, |store| {
            service.iter().flat_map(|it| peers::find(store, it, &settings.name, address.port())).collect()
        })
        .await
}

async fn serve_health(listener: TcpListener, ready: watch::Receiver<bool>) {
    let answer = move |request: http::Request<_>| {
        let status = match request.uri().path() {
            "/readyz" if !*ready.borrow() => StatusCode::SERVICE_UNAVAILABLE,
            "/readyz" | "/livez" => StatusCode::OK,
            _ => StatusCode::NOT_FOUND,
        };
        std::future::ready(net::respond(status, ""))
    };
    net::serve_until(listener, net::plain, answer, std::future::pending()).await;
}

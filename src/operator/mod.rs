//! The operator: it feeds the control plane from Kubernetes, and makes all writes to Kubernetes.
//!
//! Every replica serves xDS, signs certificates and injects sidecars. Only the leader, which is the
//! replica that holds the Lease, writes.

mod api_contact;
pub mod ca;
mod drift;
mod election;
mod event;
mod gateway_class;
mod object_watch;
mod peers;
mod rebalance;
mod reconciler;
mod reconciler_thread;
mod revision;
mod rotator;
mod server_threads;
mod token;
pub mod webhook;
mod webhook_ca;
mod write;
mod write_planner;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use http::{Response, StatusCode};
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, Client};
use tokio::net::TcpListener;
use tokio::sync::{oneshot, watch};
use tokio::task::JoinHandle;
use tokio_util::task::AbortOnDropHandle;

use self::election::Election;
use self::reconciler::{OperatorState, Reconciler};
use self::reconciler_thread::ReconcilerThread;
use self::rotator::Rotator;
use self::server_threads::ServerThreads;
use crate::control_plane::ratelimit::{self, Leader, Redis};
use crate::control_plane::{self, Acceptor, Clients, OperatorSettings, Server, idempotency};
use crate::model::Key;
use crate::pki::Authority;
use crate::pki::rotation::{Ca, Rules};
use crate::translate::store::Store;
use crate::util::metrics::METRICS_PATH;
use crate::util::net::{self, Body};
use crate::util::process;

const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);

/// The tasks that shutdown waits for instead of aborting them: the webhook finishes its requests,
/// and the election releases the Lease.
type GracefulTasks = Vec<JoinHandle<()>>;

/// Runs the operator until it fails or is told to terminate.
pub async fn run(settings: OperatorSettings) -> Result<()> {
    let termination = process::termination()?;
    let client = api_contact::client().await?;
    let operator = Operator::new(settings, client);

    let mut graceful_tasks = GracefulTasks::new();
    let result = tokio::select! {
        result = operator.operate(&mut graceful_tasks) => result,
        () = termination => Ok(()),
    };

    let all_finished = futures::future::join_all(graceful_tasks);
    let _ = tokio::time::timeout(SHUTDOWN_TIMEOUT, all_finished).await;
    result
}

/// What the steps of starting the operator have in common.
struct Operator {
    settings: Arc<OperatorSettings>,
    client: Client,
    /// The namespace of the CA's Secret, the Lease and the operator's Service.
    namespace: String,
}

/// Stops the webhook when it is dropped.
struct RunningWebhook {
    _ca_bundle_task: AbortOnDropHandle<()>,
    /// Dropping this tells the server to finish its requests and return.
    _stop_server: oneshot::Sender<()>,
}

impl Operator {
    fn new(settings: OperatorSettings, client: Client) -> Self {
        let namespace = match &settings.namespace {
            Some(namespace) => namespace.clone(),
            None => client.default_namespace().into(),
        };
        Self {
            settings: Arc::new(settings),
            client,
            namespace,
        }
    }

    /// Starts each part of the operator, and then runs the reconciler.
    ///
    /// The variables that begin with an underscore keep their tasks running. When this future ends
    /// or is dropped, they stop the tasks in the reverse of the order in which they were started.
    async fn operate(self, graceful_tasks: &mut GracefulTasks) -> Result<()> {
        let settings = &self.settings;
        let redis = Redis::new(&settings.redis)?;

        // This holds the digest of the webhook's `caBundle`. The replica is ready once there is
        // one, because the API server can then call the webhook.
        let (bundle_sender, webhook_bundle) = watch::channel(None);
        let _api_monitor = spawn_until_dropped(api_contact::monitor(self.client.clone()));
        let _health_server = self.start_health_server(&webhook_bundle).await?;

        let (ca_secret, ca, authority) = self.load_ca().await;
        let authority = watch::Sender::new(Arc::new(authority));
        let acceptor = Arc::new(Acceptor::new(authority.subscribe(), Clients::Mesh));
        let thread = ReconcilerThread::start()?;
        let reconciler = thread
            .run(self.start_reconciler(&acceptor, &authority))
            .await?;

        // The port opens only now, so an agent finds either no operator or one that has listed
        // every object.
        let listener = net::listen(settings.listen).await?;
        let address = listener.local_addr()?;
        tracing::info!(%address, "serving");
        let state = watch::Sender::default();
        let (leadership, _election) = self.join_election(&acceptor, &state, graceful_tasks);
        // The server's calls get connections of their own, which run on its threads.
        let client = api_contact::client().await?;
        let server = self.mesh_server(client, redis, &reconciler, &acceptor, &state);
        let server = server.with_leadership(leadership.clone());
        let _mesh_server = ServerThreads::start(listener, |listener| server.run(listener))?;

        let _gateway_class = (!settings.disabled.gateways).then(|| {
            spawn_until_dropped(gateway_class::maintain(
                self.client.clone(),
                leadership.clone(),
            ))
        });
        let _webhook = self
            .start_webhook(&authority, &leadership, bundle_sender, graceful_tasks)
            .await?;

        let rotator = Rotator {
            secrets: self.secrets(),
            rules: self.rotation_rules(),
            issuer: settings.ca.issuer.clone(),
            max_lifetime: settings.max_lifetime,
            secret_delay: settings.secret_delay,
            catalog: reconciler.catalog(),
            acceptor,
            authority,
            leadership: leadership.clone(),
            operator_state: state.subscribe(),
            webhook_bundle: settings.installation.is_some().then_some(webhook_bundle),
        };
        let _rotator = spawn_until_dropped(rotator.run(ca_secret, ca));

        let _rebalancing =
            spawn_until_dropped(rebalance::run(reconciler.catalog(), state.subscribe()));

        let service = self.own_service();
        let name = settings.name.clone();
        let find_replicas = move |store: &Store| match &service {
            Some(service) => peers::find(store, service, &name, address.port()),
            None => BTreeMap::new(),
        };
        thread
            .run(reconciler.run(leadership, state, find_replicas))
            .await
    }

    /// Serves probes and metrics, if the settings give an address for them.
    async fn start_health_server(
        &self,
        webhook_bundle: &watch::Receiver<Option<u64>>,
    ) -> Result<Option<AbortOnDropHandle<()>>> {
        let Some(address) = self.settings.health_listen else {
            return Ok(None);
        };
        let listener = net::listen(address).await?;
        tracing::info!(address = %listener.local_addr()?, "serving probes and metrics");

        let server = serve_health(listener, webhook_bundle.clone());
        Ok(Some(spawn_until_dropped(server)))
    }

    /// Retries until the CA is loaded.
    async fn load_ca(&self) -> (Secret, Ca, Authority) {
        let secrets = self.secrets();
        let rules = self.rotation_rules();
        let issuer = self.settings.ca.issuer.as_deref();
        let load = || ca::load(&secrets, &rules, issuer);
        let (secret, ca, authority) = net::persist("load the CA", load).await;

        let root = format!("{:016x}", authority.trust().root);
        tracing::info!(root, "loaded the CA");
        (secret, ca, authority)
    }

    fn start_reconciler(
        &self,
        acceptor: &Arc<Acceptor>,
        authority: &watch::Sender<Arc<Authority>>,
    ) -> impl Future<Output = Result<Reconciler>> + use<> {
        let settings = self.settings.clone();
        let acceptor = acceptor.clone();
        let authority = authority.subscribe();
        async move {
            // A client's connections run on the thread that first used them.
            let client = api_contact::client().await?;
            Reconciler::start(client, &settings, acceptor, authority).await
        }
    }

    /// Serves agents and other replicas: xDS, certificates, global limits and idempotency keys.
    fn mesh_server(
        &self,
        client: Client,
        redis: Option<Redis>,
        reconciler: &Reconciler,
        acceptor: &Arc<Acceptor>,
        state: &watch::Sender<OperatorState>,
    ) -> Server<token::Reviewer> {
        let store = Arc::new(match redis {
            Some(redis) => ratelimit::Store::Redis(redis),
            None => {
                let leader = Leader::new(state.subscribe(), acceptor.clone());
                ratelimit::Store::Memory(Some(leader))
            }
        });
        let rate_limits = ratelimit::Service::new(reconciler.service_index(), store.clone());
        let idempotency_keys = idempotency::Service::new(
            reconciler.service_index(),
            store,
            &self.settings.idempotency,
        );

        Server::new(
            reconciler.catalog(),
            acceptor.clone(),
            token::Reviewer(client),
            self.settings.max_lifetime,
            rate_limits,
            idempotency_keys,
        )
    }

    /// Competes for the Lease, and returns a channel that says whether this replica holds it. The
    /// election ends, and releases the Lease, when the returned sender is dropped.
    fn join_election(
        &self,
        acceptor: &Arc<Acceptor>,
        state: &watch::Sender<OperatorState>,
        graceful_tasks: &mut GracefulTasks,
    ) -> (watch::Receiver<bool>, oneshot::Sender<()>) {
        let (sender, leadership) = watch::channel(false);
        let election = Election {
            leases: Api::namespaced(self.client.clone(), &self.namespace),
            name: self.settings.name.clone(),
            leadership: sender,
            state: state.subscribe(),
            acceptor: acceptor.clone(),
        };

        let (stop, stopped) = oneshot::channel();
        graceful_tasks.push(tokio::spawn(election.run(async {
            let _ = stopped.await;
        })));
        (leadership, stop)
    }

    /// Serves the injection webhook and maintains its `caBundle`. An operator that was not
    /// installed by the chart has no webhook.
    async fn start_webhook(
        &self,
        authority: &watch::Sender<Arc<Authority>>,
        leadership: &watch::Receiver<bool>,
        installed_bundle: watch::Sender<Option<u64>>,
        graceful_tasks: &mut GracefulTasks,
    ) -> Result<Option<RunningWebhook>> {
        let Some(installation) = &self.settings.installation else {
            // There is no `caBundle` to wait for, and any digest makes the replica ready.
            installed_bundle.send_replace(Some(0));
            return Ok(None);
        };

        let listener = net::listen(self.settings.webhook_listen).await?;
        let dns_name = format!("{}.{}.svc", installation.service, self.namespace);
        let acceptor = Acceptor::new(authority.subscribe(), Clients::ApiServer(dns_name));
        let (stop_server, stopped) = oneshot::channel();
        let shutdown = async {
            let _ = stopped.await;
        };
        let injector = webhook::Injector {
            installation: installation.clone(),
            namespaces: Some(Api::all(self.client.clone())),
        };
        let server = injector.serve(listener, Arc::new(acceptor), shutdown);
        graceful_tasks.push(tokio::spawn(server));

        let ca_bundle_task = spawn_until_dropped(webhook_ca::maintain(
            self.client.clone(),
            installation.service.clone(),
            authority.subscribe(),
            leadership.clone(),
            installed_bundle,
        ));
        Ok(Some(RunningWebhook {
            _ca_bundle_task: ca_bundle_task,
            _stop_server: stop_server,
        }))
    }

    /// The Service in front of all replicas of the operator, if the chart installed one.
    fn own_service(&self) -> Option<Key> {
        let installation = self.settings.installation.as_ref()?;
        Some(Key::new(&self.namespace, &installation.service))
    }

    fn secrets(&self) -> Api<Secret> {
        Api::namespaced(self.client.clone(), &self.namespace)
    }

    fn rotation_rules(&self) -> Rules {
        Rules {
            trust_domain: self.settings.trust_domain.clone(),
            root_lifetime: self.settings.ca.root_lifetime,
        }
    }
}

fn spawn_until_dropped(task: impl Future<Output = ()> + Send + 'static) -> AbortOnDropHandle<()> {
    AbortOnDropHandle::new(tokio::spawn(task))
}

async fn serve_health(listener: TcpListener, webhook_bundle: watch::Receiver<Option<u64>>) {
    let answer = move |request: http::Request<_>| {
        let is_ready = webhook_bundle.borrow().is_some() && api_contact::is_up();
        std::future::ready(health_response(request.uri().path(), is_ready))
    };
    net::serve_until(listener, net::plain, answer, std::future::pending()).await;
}

fn health_response(path: &str, is_ready: bool) -> Response<Body> {
    match path {
        METRICS_PATH => control_plane::metrics::respond(),
        "/readyz" if !is_ready => net::respond(StatusCode::SERVICE_UNAVAILABLE, ""),
        "/readyz" | "/livez" => net::respond(StatusCode::OK, ""),
        _ => net::respond(StatusCode::NOT_FOUND, ""),
    }
}

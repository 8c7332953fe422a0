//! Simulated proxies. Each has its own mTLS connection, and subscribes and acknowledges in the same
//! order as Envoy.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bowline::pki::Credential;
use bowline::protocol::{dial_xds, xds_client};
use bowline::translate::envoy::Kind;
use envoy_types::pb::envoy::config::cluster::v3::Cluster;
use envoy_types::pb::envoy::config::listener::v3::{Listener, filter::ConfigType, listener_filter};
use envoy_types::pb::envoy::extensions::filters::network::http_connection_manager::v3::{
    HttpConnectionManager, http_connection_manager::RouteSpecifier,
};
use envoy_types::pb::envoy::service::discovery::v3::{
    DeltaDiscoveryRequest, DeltaDiscoveryResponse, Resource,
};
use futures::TryStreamExt;
use prost::Message;
use tokio::sync::{mpsc, watch};
use tokio_stream::wrappers::UnboundedReceiverStream;

/// The route table that makes Envoy ready.
const READY_TABLE: &str = "ready";
const RECONNECT_DELAY: Duration = Duration::from_millis(250);

/// The state that all the proxies share.
pub struct Fleet {
    /// The operator's xDS address.
    pub operator: String,
    /// The trust bundle that verifies the operator.
    pub bundle: String,
    /// The size of all pushes received so far.
    pub bytes: AtomicUsize,
    /// How many proxies are ready.
    pub ready: AtomicUsize,
    /// The name and arrival time of each resource that reaches a ready proxy.
    arrivals: mpsc::UnboundedSender<(String, Instant)>,
    /// Sending on this makes every proxy close its connection and connect again.
    pub reconnect: watch::Sender<()>,
    /// Each resource is decoded once, by its name and version, so that the proxies take little from
    /// the operator's cores.
    decoded: Mutex<HashMap<(String, String), Arc<HeldResource>>>,
}

pub type Arrivals = mpsc::UnboundedReceiver<(String, Instant)>;

impl Fleet {
    pub fn new(operator: String, bundle: String) -> (Arc<Self>, Arrivals) {
        let (sender, arrivals) = mpsc::unbounded_channel();
        let fleet = Self {
            operator,
            bundle,
            bytes: Default::default(),
            ready: Default::default(),
            arrivals: sender,
            reconnect: Default::default(),
            decoded: Default::default(),
        };
        (Arc::new(fleet), arrivals)
    }

    fn decode(&self, kind: Kind, resource: &Resource) -> Arc<HeldResource> {
        let mut decoded = self.decoded.lock().unwrap();
        let key = (resource.name.clone(), resource.version.clone());
        let held = decoded.entry(key).or_insert_with(|| {
            Arc::new(HeldResource {
                name: resource.name.as_str().into(),
                version: resource.version.clone(),
                references: references(kind, resource),
            })
        });
        held.clone()
    }
}

#[derive(Default)]
struct Proxy {
    /// The resources received so far, by kind and name.
    held: BTreeMap<Kind, HashMap<Arc<str>, Arc<HeldResource>>>,
    subscribed: BTreeMap<Kind, BTreeSet<Arc<str>>>,
    is_ready: bool,
}

struct HeldResource {
    name: Arc<str>,
    version: String,
    /// The resources that this one makes the proxy subscribe to.
    references: Vec<(Kind, Arc<str>)>,
}

/// Runs one proxy forever.
pub async fn run(fleet: Arc<Fleet>, credential: Credential) {
    let mut proxy = Proxy::default();
    let mut reconnect = fleet.reconnect.subscribe();
    loop {
        tokio::select! {
            _ = proxy.follow(&fleet, &credential) => tokio::time::sleep(RECONNECT_DELAY).await,
            _ = reconnect.changed() => {}
        }
    }
}

fn to_strings<'a>(names: impl Iterator<Item = &'a Arc<str>>) -> Vec<String> {
    names.map(ToString::to_string).collect()
}

fn request(kind: Kind) -> DeltaDiscoveryRequest {
    DeltaDiscoveryRequest {
        type_url: kind.type_url().into(),
        ..Default::default()
    }
}

/// The endpoints that a cluster needs, or the route tables and filters that a listener needs.
fn references(kind: Kind, resource: &Resource) -> Vec<(Kind, Arc<str>)> {
    let bytes = &*resource.resource.as_ref().unwrap().value;
    match kind {
        Kind::Cluster => match Cluster::decode(bytes).unwrap().eds_cluster_config {
            Some(_) => vec![(Kind::Endpoints, resource.name.as_str().into())],
            None => Vec::new(),
        },
        Kind::Listener => listener_references(Listener::decode(bytes).unwrap()),
        _ => Vec::new(),
    }
}

fn listener_references(listener: Listener) -> Vec<(Kind, Arc<str>)> {
    let mut references = Vec::new();
    for filter in listener.listener_filters {
        if let Some(listener_filter::ConfigType::ConfigDiscovery(_)) = filter.config_type {
            references.push((Kind::Extension, filter.name.into()));
        }
    }

    for chain in listener.filter_chains {
        for filter in chain.filters {
            if let Some(ConfigType::ConfigDiscovery(_)) = filter.config_type {
                references.push((Kind::Extension, filter.name.into()));
            } else if let Some(table) = filter.config_type.and_then(route_table_name) {
                references.push((Kind::Routes, table.into()));
            }
        }
    }
    references
}

/// The route table of a network filter, if it is an HTTP connection manager that uses RDS.
fn route_table_name(config: ConfigType) -> Option<String> {
    let ConfigType::TypedConfig(any) = config else {
        return None;
    };
    let manager = HttpConnectionManager::decode(&*any.value).ok()?;
    match manager.route_specifier? {
        RouteSpecifier::Rds(rds) => Some(rds.route_config_name),
        _ => None,
    }
}

impl Proxy {
    /// Connects, subscribes, and answers pushes until the connection ends.
    async fn follow(&mut self, fleet: &Fleet, credential: &Credential) -> anyhow::Result<()> {
        let connection = dial_xds(&fleet.operator, &fleet.bundle, Some(credential)).await?;
        let (requests, outgoing) = mpsc::unbounded_channel();

        // The agent's own request has no versions, as in a pod.
        requests.send(request(Kind::Agent))?;
        self.subscribed.entry(Kind::Cluster).or_default();
        for (kind, names) in &self.subscribed {
            requests.send(self.initial_request(*kind, names))?;
        }

        let outgoing = UnboundedReceiverStream::new(outgoing);
        let mut pushes = Box::pin(xds_client::follow(connection, outgoing).await?);
        while let Some(push) = pushes.try_next().await? {
            for answer in self.handle_push(fleet, push) {
                requests.send(answer)?;
            }
        }
        Ok(())
    }

    /// The first request for a kind on a connection. It lists the versions that the proxy holds.
    fn initial_request(&self, kind: Kind, names: &BTreeSet<Arc<str>>) -> DeltaDiscoveryRequest {
        let mut initial = request(kind);
        initial.resource_names_subscribe = to_strings(names.iter());
        if let Some(held) = self.held.get(&kind) {
            initial.initial_resource_versions = held
                .iter()
                .map(|(name, resource)| (name.to_string(), resource.version.clone()))
                .collect();
        }
        initial
    }

    /// Stores a push, and returns the requests that Envoy would send in answer.
    fn handle_push(
        &mut self,
        fleet: &Fleet,
        push: DeltaDiscoveryResponse,
    ) -> Vec<DeltaDiscoveryRequest> {
        let now = Instant::now();
        let kind = Kind::ALL
            .into_iter()
            .find(|kind| kind.type_url() == push.type_url)
            .unwrap();
        fleet.bytes.fetch_add(push.encoded_len(), Relaxed);

        let held = self.held.entry(kind).or_default();
        for name in &push.removed_resources {
            held.remove(name.as_str());
        }
        for resource in &push.resources {
            let received = fleet.decode(kind, resource);
            held.insert(received.name.clone(), received);

            if self.is_ready {
                let _ = fleet.arrivals.send((resource.name.clone(), now));
            } else if resource.name == READY_TABLE {
                self.is_ready = true;
                fleet.ready.fetch_add(1, Relaxed);
            }
        }

        self.answers(kind, push.nonce)
    }

    /// The acknowledgement of a push of `kind`, and the subscriptions that follow from that push.
    fn answers(&mut self, kind: Kind, nonce: String) -> Vec<DeltaDiscoveryRequest> {
        let mut answers = Vec::new();
        for child in [Kind::Endpoints, Kind::Routes, Kind::Extension] {
            if child.parent() == Some(kind)
                && let Some(subscription) = self.resubscribe(child, kind)
            {
                answers.push(subscription);
            }
        }

        answers.push(DeltaDiscoveryRequest {
            response_nonce: nonce,
            ..request(kind)
        });

        // Envoy asks for listeners once its clusters have their endpoints.
        if kind == Kind::Endpoints && !self.subscribed.contains_key(&Kind::Listener) {
            self.subscribed.insert(Kind::Listener, BTreeSet::new());
            answers.push(request(Kind::Listener));
        }
        answers
    }

    /// Subscribes to exactly the resources of `kind` that those of `parent` refer to. Returns the
    /// request that says so, unless nothing has changed.
    fn resubscribe(&mut self, kind: Kind, parent: Kind) -> Option<DeltaDiscoveryRequest> {
        let mut wanted: BTreeSet<Arc<str>> = self.held[&parent]
            .values()
            .flat_map(|resource| &resource.references)
            .filter(|(referenced, _)| *referenced == kind)
            .map(|(_, name)| name.clone())
            .collect();
        if kind == Kind::Routes {
            wanted.insert(READY_TABLE.into());
        }

        let before = self
            .subscribed
            .insert(kind, wanted.clone())
            .unwrap_or_default();
        if wanted == before {
            return None;
        }

        Some(DeltaDiscoveryRequest {
            resource_names_subscribe: to_strings(wanted.difference(&before)),
            resource_names_unsubscribe: to_strings(before.difference(&wanted)),
            ..request(kind)
        })
    }
}

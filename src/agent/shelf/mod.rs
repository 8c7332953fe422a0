//! Keeps the configuration of services from Envoy until they are first called.
//!
//! Envoy needs over a hundred times more memory for a service than its encoded resources take. So
//! in a large mesh the agent keeps those resources, and answers the operator for them as Envoy
//! would. It stays up to date, so a first call works even while the operator is unreachable.
//!
//! The unit is one HTTP port of a service. This module does no I/O, and returns [`Effect`]s.

mod port;
mod pushes;

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::net::SocketAddr;
use std::sync::Arc;

use envoy_types::pb::envoy::service::discovery::v3::{
    DeltaDiscoveryRequest, DeltaDiscoveryResponse,
};

use self::port::{Item, Port};
use crate::translate::envoy::{Kind, Templates, port_of_subset};

/// The kinds of resource that a port consists of, in the order in which Envoy needs them.
const KINDS: [Kind; 4] = [Kind::Cluster, Kind::Endpoints, Kind::Listener, Kind::Routes];
/// Tells the shelf's own responses from the operator's, whose nonces are numbers.
const NONCE_PREFIX: &str = "shelf-";

#[derive(Debug, PartialEq)]
pub enum Effect {
    ToEnvoy(DeltaDiscoveryResponse),
    ToOperator(Box<DeltaDiscoveryRequest>),
    /// Connections to this address must wait for [`Shelf::load`].
    Deferred(SocketAddr),
    /// They need not wait any longer.
    Released(SocketAddr),
    /// Envoy has rejected something. A new stream makes the operator send that itself, and so learn
    /// of the rejection.
    Reconnect,
}

#[derive(Default)]
pub struct Shelf {
    /// Envoy gets everything at once for as long as that means no more clusters than this.
    max_clusters: usize,
    /// By the name of the port's route table.
    ports: BTreeMap<Arc<str>, Port>,
    /// The port of each address whose connections have to wait.
    addresses: HashMap<SocketAddr, Arc<str>>,
    /// The ports that were loaded. They are never deferred again, even if Envoy restarts.
    loaded: HashSet<Arc<str>>,
    clusters_in_envoy: BTreeSet<String>,
    listeners_in_envoy: HashSet<String>,
    /// The kinds that Envoy has sent a request for on this stream.
    requested_kinds: BTreeSet<Kind>,
    last_nonce: u64,
    templates: Templates,
    effects: Vec<Effect>,
}

impl Shelf {
    pub fn new(max_clusters: usize) -> Self {
        Self {
            max_clusters,
            ..Self::default()
        }
    }

    pub fn is_empty(&self) -> bool {
        self.ports.is_empty()
    }

    pub fn defers(&self, address: SocketAddr) -> bool {
        self.addresses.contains_key(&address)
    }

    pub fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.effects)
    }

    /// Call this when Envoy opens a stream. It may have restarted, and then has nothing.
    pub fn begin_stream(&mut self) {
        self.requested_kinds.clear();
        self.clusters_in_envoy.clear();
        self.listeners_in_envoy.clear();
        for item in self.ports.values_mut().flat_map(|port| &mut port.items) {
            item.is_requested = false;
            item.sent_as = None;
        }
    }

    /// Begins to give Envoy what it needs for connections to an address.
    pub fn load(&mut self, address: SocketAddr) {
        if let Some(port) = self.addresses.get(&address).cloned() {
            self.start_loading(&port);
            self.advance();
        }
    }

    pub fn receive_from_envoy(&mut self, mut request: DeltaDiscoveryRequest) {
        let Some(kind) = kind_of(&request.type_url) else {
            return self.send_to_operator(request);
        };

        let is_first = self.requested_kinds.insert(kind);
        if is_first && kind.parent().is_none() {
            let in_envoy = request.initial_resource_versions.keys().cloned();
            match kind {
                Kind::Cluster => self.clusters_in_envoy.extend(in_envoy),
                _ => self.listeners_in_envoy.extend(in_envoy),
            }
            self.add_own_resources(kind, &mut request);
        }

        for name in &request.resource_names_subscribe {
            if let Some(item) = self.find_named(kind, name) {
                item.is_requested = true;
            }
        }
        if let Some(nonce) = request.response_nonce.strip_prefix(NONCE_PREFIX) {
            self.record_answer(nonce.parse().ok(), request.error_detail.is_some());
            request.response_nonce.clear();
            request.error_detail = None;
        }

        self.send_to_operator(request);
        if is_first && kind == Kind::Cluster {
            self.resubscribe();
        }
        self.advance();
    }

    /// Tells the operator, on a new stream, what the shelf has of one kind.
    fn add_own_resources(&self, kind: Kind, request: &mut DeltaDiscoveryRequest) {
        let items = self.ports.values().flat_map(|port| &port.items);
        for item in items.filter(|item| item.kind == kind) {
            if kind.parent().is_some() {
                request.resource_names_subscribe.push(item.name.to_string());
            }
            if let Some(content) = &item.content {
                let versions = &mut request.initial_resource_versions;
                versions.insert(item.name.to_string(), content.version.to_string());
            }
        }
    }

    fn resubscribe(&mut self) {
        for kind in [Kind::Endpoints, Kind::Routes] {
            let mut request = request_for(kind);
            self.add_own_resources(kind, &mut request);
            if !request.resource_names_subscribe.is_empty() {
                self.send_to_operator(request);
            }
        }
    }

    fn record_answer(&mut self, nonce: Option<u64>, is_rejection: bool) {
        let is_answered = |item: &Item| nonce.is_some() && item.sent_as == nonce;
        for port in self.ports.values_mut().filter(|port| port.is_loading) {
            if is_rejection && port.items.iter().any(is_answered) {
                port.items.clear();
                self.effects.push(Effect::Reconnect);
            }
            port.items.retain(|item| !is_answered(item));
        }
    }

    /// The item for endpoints or for a route table, whose names say which port they belong to.
    fn find_named(&mut self, kind: Kind, name: &str) -> Option<&mut Item> {
        let port = match kind {
            Kind::Endpoints => port_of_subset(name)?,
            _ => name,
        };
        self.ports.get_mut(port)?.find(kind, name)
    }

    fn start_loading(&mut self, name: &str) {
        if let Some(port) = self.ports.get_mut(name) {
            port.is_loading = true;
            self.loaded.insert(name.into());
        }
    }

    /// Sends Envoy whatever it can take of the ports that are loading, and drops finished ports.
    fn advance(&mut self) {
        let mut unfinished = Vec::new();
        let mut finished = Vec::new();
        for (name, port) in &self.ports {
            if port.items.is_empty() {
                finished.push(name.clone());
            } else if port.is_loading {
                unfinished.push(name.clone());
            }
        }

        for name in unfinished {
            for kind in KINDS {
                self.send_items(&name, kind);
            }
        }
        for name in finished {
            self.ports.remove(&name);
            let released = self.addresses.extract_if(|_, port| *port == name);
            self.effects
                .extend(released.map(|(address, _)| Effect::Released(address)));
        }
    }

    fn send_items(&mut self, port: &str, kind: Kind) {
        // Envoy ignores a response of a kind that it has not asked for.
        if !self.requested_kinds.contains(&kind) {
            return;
        }
        let Some(port) = self.ports.get_mut(port) else {
            return;
        };
        let resources = port.take_sendable(kind, self.last_nonce + 1);
        if resources.is_empty() {
            return;
        }

        self.last_nonce += 1;
        self.send_to_envoy(
            kind,
            DeltaDiscoveryResponse {
                type_url: kind.type_url().into(),
                nonce: format!("{NONCE_PREFIX}{}", self.last_nonce),
                resources,
                ..Default::default()
            },
        );
    }

    fn send_to_envoy(&mut self, kind: Kind, response: DeltaDiscoveryResponse) {
        let added = response.resources.iter();
        let added = added.map(|resource| resource.name.clone());
        match kind {
            Kind::Cluster => self.clusters_in_envoy.extend(added),
            Kind::Listener => self.listeners_in_envoy.extend(added),
            _ => {}
        }
        self.effects.push(Effect::ToEnvoy(response));
    }

    fn send_to_operator(&mut self, request: DeltaDiscoveryRequest) {
        self.effects.push(Effect::ToOperator(Box::new(request)));
    }
}

fn kind_of(type_url: &str) -> Option<Kind> {
    KINDS.into_iter().find(|kind| kind.type_url() == type_url)
}

fn request_for(kind: Kind) -> DeltaDiscoveryRequest {
    DeltaDiscoveryRequest {
        type_url: kind.type_url().into(),
        ..Default::default()
    }
}

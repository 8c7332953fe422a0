//! Sorts the operator's pushes into what the shelf keeps and what goes on to Envoy.

use std::collections::HashSet;
use std::sync::Arc;

use envoy_types::pb::envoy::config::cluster::v3::Cluster;
use envoy_types::pb::envoy::config::listener::v3::Listener;
use envoy_types::pb::envoy::service::discovery::v3::{
    DeltaDiscoveryRequest, DeltaDiscoveryResponse, Resource,
};
use prost::Message;

use super::port::{Content, payload};
use super::{Effect, Shelf, kind_of, request_for};
use crate::translate::envoy::{Kind, port_of_service_listener, port_of_subset};

impl Shelf {
    pub fn receive_from_operator(&mut self, mut push: DeltaDiscoveryResponse) {
        let Some(kind) = kind_of(&push.type_url) else {
            return self.effects.push(Effect::ToEnvoy(push));
        };

        match kind {
            Kind::Cluster => self.sort_clusters(&mut push),
            Kind::Listener => self.sort_listeners(&mut push),
            _ => self.sort_named(kind, &mut push),
        }

        // Envoy would not answer for a kind of which it has subscribed to nothing.
        let is_empty = push.resources.is_empty() && push.removed_resources.is_empty();
        if is_empty && kind.parent().is_some() {
            self.send_to_operator(DeltaDiscoveryRequest {
                response_nonce: push.nonce,
                ..request_for(kind)
            });
        } else {
            self.send_to_envoy(kind, push);
        }
        self.advance();
    }

    fn sort_clusters(&mut self, push: &mut DeltaDiscoveryResponse) {
        let mut endpoints = request_for(Kind::Endpoints);
        for name in &push.removed_resources {
            self.clusters_in_envoy.remove(name);
            if self.remove_cluster(name) {
                endpoints.resource_names_unsubscribe.push(name.clone());
            }
        }

        // A service listener takes requests from inside Envoy, which no connection announces.
        let mut behind_listeners = HashSet::new();
        let mut total = self.clusters_in_envoy.len();
        for resource in &push.resources {
            behind_listeners.extend(port_of_service_listener(&resource.name));
            total += usize::from(!self.clusters_in_envoy.contains(&resource.name));
        }

        if total > self.max_clusters || !self.is_empty() {
            push.resources.retain(|resource| {
                let is_kept = self.keep_cluster(resource, &mut endpoints.resource_names_subscribe);
                !is_kept
            });
        }
        self.change_subscriptions(endpoints);

        for port in behind_listeners {
            self.start_loading(&port);
            self.send_items(&port, Kind::Cluster);
        }
    }

    /// Returns whether the shelf keeps the cluster. If it needs new endpoints, adds their name.
    fn keep_cluster(&mut self, resource: &Resource, new_endpoints: &mut Vec<String>) -> bool {
        let Some(port_name) = port_of_subset(&resource.name) else {
            return false;
        };
        if !self.ports.contains_key(port_name) && !self.may_defer(port_name) {
            return false;
        }

        // Envoy drops a waiting connection whose client has finished writing, and only in TCP does
        // such a client still expect an answer.
        let cluster = Cluster::decode(payload(resource)).unwrap_or_default();
        if cluster.typed_extension_protocol_options.is_empty() {
            if !self.ports.contains_key(port_name) {
                return false;
            }
            self.start_loading(port_name);
        }

        let content = Content::new(Kind::Cluster, resource, &mut self.templates);
        let port = self.ports.entry(port_name.into()).or_default();
        port.put(Kind::Cluster, &resource.name, Some(content));

        let needs_endpoints = cluster.eds_cluster_config.is_some()
            && !self.clusters_in_envoy.contains(&resource.name);
        if needs_endpoints && port.put(Kind::Endpoints, &resource.name, None) {
            new_endpoints.push(resource.name.clone());
        }
        true
    }

    /// Whether Envoy has no use for the port yet.
    fn may_defer(&self, port: &str) -> bool {
        let prefix = format!("{port}/");
        let mut later_clusters = self.clusters_in_envoy.range(prefix.clone()..);
        let is_in_envoy = later_clusters
            .next()
            .is_some_and(|name| name.starts_with(&prefix));

        let service_listener = port.replacen("out/", "door/", 1);
        !is_in_envoy
            && !self.loaded.contains(port)
            && !self.clusters_in_envoy.contains(&service_listener)
    }

    /// Returns whether the shelf had subscribed to the cluster's endpoints.
    fn remove_cluster(&mut self, name: &str) -> bool {
        let Some(port) = port_of_subset(name).and_then(|port| self.ports.get_mut(port)) else {
            return false;
        };
        port.remove(Kind::Cluster, name);
        port.remove(Kind::Endpoints, name).is_some()
    }

    fn sort_listeners(&mut self, push: &mut DeltaDiscoveryResponse) {
        for name in &push.removed_resources {
            self.listeners_in_envoy.remove(name);
        }
        if self.is_empty() {
            return;
        }

        let mut tables = request_for(Kind::Routes);
        let mut bereft_ports = Vec::new();
        for name in &push.removed_resources {
            bereft_ports.extend(self.remove_listener(name));
        }
        push.resources.retain(|resource| {
            // The address may have passed from another service to this one.
            bereft_ports.extend(self.remove_listener(&resource.name));
            let is_kept = self.keep_listener(resource, &mut tables.resource_names_subscribe);
            !is_kept
        });

        for name in bereft_ports {
            if let Some(port) = self.ports.get_mut(&name)
                && !port.has(Kind::Listener)
                && port
                    .find(Kind::Routes, &name)
                    .is_some_and(|table| !table.is_requested)
            {
                port.remove(Kind::Routes, &name);
                tables.resource_names_unsubscribe.push(name.to_string());
            }
        }
        self.change_subscriptions(tables);

        // A listener that was replaced is deferred again, and its connections must keep waiting.
        let addresses = &self.addresses;
        self.effects.retain(|effect| match effect {
            Effect::Released(address) => !addresses.contains_key(address),
            _ => true,
        });
    }

    /// Returns whether the shelf keeps the listener. If it needs a new route table, adds its name.
    fn keep_listener(&mut self, resource: &Resource, new_tables: &mut Vec<String>) -> bool {
        let Ok(address) = resource.name.parse() else {
            return false;
        };
        let listener = Listener::decode(payload(resource)).unwrap_or_default();
        let port_name = listener.stat_prefix.as_str();
        let Some(port) = self.ports.get_mut(port_name) else {
            return false;
        };

        let content = Content::new(Kind::Listener, resource, &mut self.templates);
        port.put(Kind::Listener, &resource.name, Some(content));
        if !port.is_loading && port.put(Kind::Routes, port_name, None) {
            new_tables.push(port_name.into());
        }
        self.addresses.insert(address, port_name.into());
        self.effects.push(Effect::Deferred(address));

        // The listener that Envoy has for this address must be replaced.
        if self.listeners_in_envoy.contains(&resource.name) {
            self.start_loading(port_name);
        }
        true
    }

    /// Returns the port that had the listener.
    fn remove_listener(&mut self, name: &str) -> Option<Arc<str>> {
        let address = name.parse().ok()?;
        let port_name = self.addresses.remove(&address)?;
        self.effects.push(Effect::Released(address));

        self.ports.get_mut(&port_name)?.remove(Kind::Listener, name);
        Some(port_name)
    }

    /// For endpoints and route tables.
    fn sort_named(&mut self, kind: Kind, push: &mut DeltaDiscoveryResponse) {
        push.resources.retain(|resource| {
            if self.find_named(kind, &resource.name).is_none() {
                return true;
            }
            let content = Content::new(kind, resource, &mut self.templates);
            if let Some(item) = self.find_named(kind, &resource.name) {
                item.content = Some(content);
                item.sent_as = None;
            }
            false
        });

        // The operator says this of a name that it does not know yet, or does not know any more.
        push.removed_resources
            .retain(|name| self.find_named(kind, name).is_none());
    }

    fn change_subscriptions(&mut self, request: DeltaDiscoveryRequest) {
        let is_empty = request.resource_names_subscribe.is_empty()
            && request.resource_names_unsubscribe.is_empty();
        if !is_empty {
            self.send_to_operator(request);
        }
    }
}

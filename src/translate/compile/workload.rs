//! Compiles the model of one pod's proxy, which is either a sidecar or a replica of a gateway.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use super::resolve::{self, Shape};
use super::{children, endpoints, loopback};
use crate::model::{
    Binding, Gateway, Key, Role, Served, ServedPort, Server, Service, Sidecar, Site, Workload,
};
use crate::translate::store::object::GATEWAY_LABEL;
use crate::translate::store::{Pod, Store, Table, Target, in_namespace};

/// Returns `None` if the pod has no proxy or no address, or if it has the gateway label without
/// belonging to a Gateway.
pub fn compile(
    store: &Store,
    services: &Table<Arc<Service>>,
    gateways: &Table<Arc<Gateway>>,
    key: &Key,
) -> Option<Workload> {
    let pod = store.pods.get(key)?;
    let has_address = pod.loopback.is_some() || !pod.ips.is_empty();
    if !pod.has_proxy || !has_address {
        return None;
    }

    let account = key.sibling(&pod.service_account);
    let role = if pod.labels.contains_key(GATEWAY_LABEL) {
        gateway_role(gateways, pod, &account)?
    } else {
        Role::Sidecar(Sidecar {
            binding: binding(store, services, pod, &account),
            served: served_services(store, services, pod),
        })
    };

    Some(Workload {
        id: pod.meta.uid.clone(),
        account,
        role,
        place: endpoints::place(store, pod),
    })
}

fn gateway_role(gateways: &Table<Arc<Gateway>>, pod: &Pod, account: &Key) -> Option<Role> {
    // Anyone can set a label, so the ServiceAccount decides which Gateway a pod belongs to.
    let (key, gateway) = in_namespace(gateways, &account.namespace)
        .find(|(key, _)| children::gateway_name(key) == *account)?;

    let mut sites_by_address: BTreeMap<SocketAddr, Vec<Site>> = BTreeMap::new();
    for (site, _hosts) in &gateway.sites {
        for address in listen_addresses(pod, site.port) {
            let sites = sites_by_address.entry(address).or_default();
            sites.push(site.clone());
        }
    }

    Some(Role::Gateway {
        gateway: key.clone(),
        listeners: sites_by_address.into_iter().collect(),
        trusted_hops: gateway.trusted_hops,
        proxy_protocol: gateway.proxy_protocol,
    })
}

/// The addresses that a gateway's pod binds in order to serve a port.
fn listen_addresses(pod: &Pod, port: u16) -> Vec<SocketAddr> {
    if let Some(loopback) = &pod.loopback {
        return match loopback.ports.get(&port) {
            Some(address) => vec![*address],
            None => Vec::new(),
        };
    }
    pod.ips
        .iter()
        .map(|ip| SocketAddr::new(wildcard_of_family(*ip), port))
        .collect()
}

/// `0.0.0.0` for an IPv4 address, and `::` for an IPv6 address.
fn wildcard_of_family(ip: IpAddr) -> IpAddr {
    match ip {
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    }
}

/// How traffic reaches the pod's sidecar.
fn binding(store: &Store, services: &Table<Arc<Service>>, pod: &Pod, account: &Key) -> Binding {
    match &pod.loopback {
        Some(addresses) => loopback::binding(store, services, addresses, account),
        None => Binding::Captured {
            ips: pod.ips.clone(),
            addressable: !newer_pod_shares_ip(store, pod),
        },
    }
}

/// Whether one of the pod's IP addresses has since been given to a newer pod.
fn newer_pod_shares_ip(store: &Store, pod: &Pod) -> bool {
    for ip in &pod.ips {
        for holder in store.referrers(&Target::Ip(*ip)) {
            if let Some(other) = store.pods.get(&holder.key)
                && other.meta.age() > pod.meta.age()
            {
                return true;
            }
        }
    }
    false
}

/// The services that the pod is a replica of.
fn served_services(store: &Store, services: &Table<Arc<Service>>, pod: &Pod) -> Vec<Served> {
    let mut served = Vec::new();
    for key in resolve::services_selecting(store, pod) {
        if let Some(service) = services.get(key)
            && let Some(shape) = Shape::of(store, key)
            && shape.selects(pod)
        {
            served.push(Served {
                server: server_for(&service.server, pod),
                ports: served_ports(&shape, pod),
            });
        }
    }
    served.shrink_to_fit();
    served
}

/// A pod whose own identity is suspended admits no caller, even while the service's other pods do.
/// That closes the connections which are already open.
fn server_for(server: &Arc<Server>, pod: &Pod) -> Arc<Server> {
    let account = pod.meta.key.sibling(&pod.service_account);
    if !server.suspensions.contains(&account) {
        return server.clone();
    }

    let mut closed = Server::clone(server);
    closed.guard.allow.clear();
    Arc::new(closed)
}

fn served_ports(shape: &Shape, pod: &Pod) -> Vec<ServedPort> {
    let mut ports = Vec::new();
    for (port, number_in_pod) in shape.ports_in(pod) {
        let Some(inbound) = pod.address(number_in_pod) else {
            continue;
        };
        let application = match &pod.loopback {
            Some(loopback) => loopback.application,
            None => inbound,
        };
        ports.push(ServedPort {
            port: port.clone(),
            inbound,
            application,
        });
    }
    ports
}

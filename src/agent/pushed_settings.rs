//! The agent's own settings, which travel on Envoy's xDS stream. So a pod needs only one connection,
//! and a MeshIdentity is rolled out and acknowledged like everything else.

use std::sync::Arc;

use envoy_types::pb::envoy::service::discovery::v3::{
    DeltaDiscoveryRequest, DeltaDiscoveryResponse,
};
use serde::de::DeserializeOwned;
use tokio::sync::mpsc;

use super::identity::{Identity, Svid};
use super::sds::Secrets;
use crate::model::{Terms, Trust};
use crate::protocol::xds_client;
use crate::translate::envoy::Kind;

/// Subscribes to the agent's own settings, and applies each push of them.
///
/// A push is acknowledged only when Envoy runs with a certificate and trust bundle that match
/// it. Whenever Envoy accepts new ones, they are also reported to the operator.
pub async fn follow(
    identity: Arc<Identity>,
    secrets: Secrets,
    mut pushes: mpsc::UnboundedReceiver<DeltaDiscoveryResponse>,
    to_operator: mpsc::UnboundedSender<DeltaDiscoveryRequest>,
) {
    let subscription = agent_request(String::new());
    let _ = to_operator.send(subscription);

    let mut terms = None;
    let mut unacknowledged_nonces = Vec::new();
    let mut last_reported = None;
    loop {
        let has_something_to_send = |svid: &Svid| {
            let needs_report = last_reported != Some(svid.holding());
            let can_acknowledge = svid.meets_terms() && !unacknowledged_nonces.is_empty();
            needs_report || can_acknowledge
        };

        tokio::select! {
            Some(push) = pushes.recv() => {
                if let Some(trust) = decode_resource(&push, Trust::RESOURCE) {
                    identity.announce_trust(&trust);
                }
                terms = terms_after(&push, terms);
                identity.announce_terms(terms);
                unacknowledged_nonces.push(push.nonce);
            }
            Some(svid) = secrets.wait_until_accepted(has_something_to_send) => {
                let holding = svid.holding();
                last_reported = Some(holding);
                let _ = to_operator.send(xds_client::report(&holding));

                if svid.meets_terms() {
                    for nonce in unacknowledged_nonces.drain(..) {
                        let _ = to_operator.send(agent_request(nonce));
                    }
                }
            }
            else => return,
        }
    }
}

/// Builds a request for the agent's own settings. With a push's nonce, it acknowledges that push.
fn agent_request(response_nonce: String) -> DeltaDiscoveryRequest {
    DeltaDiscoveryRequest {
        type_url: Kind::Agent.type_url().into(),
        response_nonce,
        ..Default::default()
    }
}

/// Returns the terms in effect after `push`, which may replace them, remove them or leave them.
fn terms_after(push: &DeltaDiscoveryResponse, previous: Option<Terms>) -> Option<Terms> {
    if let Some(terms) = decode_resource(push, Terms::RESOURCE) {
        return Some(terms);
    }

    let removed = &push.removed_resources;
    if removed.iter().any(|name| name == Terms::RESOURCE) {
        return None;
    }
    previous
}

/// Finds one of the agent's own resources in a push, and decodes its JSON.
fn decode_resource<T: DeserializeOwned>(push: &DeltaDiscoveryResponse, name: &str) -> Option<T> {
    let named = push
        .resources
        .iter()
        .find(|resource| resource.name == name)?;
    let payload = named.resource.as_ref()?;
    serde_json::from_slice(&payload.value).ok()
}

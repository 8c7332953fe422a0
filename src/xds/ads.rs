//! The gRPC stream around a [`Session`].

use std::sync::Arc;

use bytes::Bytes;
use envoy_types::pb::envoy::config::core::v3::Node;
use envoy_types::pb::envoy::service::discovery::v3::DeltaDiscoveryRequest;
use futures::Stream;
use tonic::{Status, Streaming};
use tonic_prost::ProstCodec;

use super::Catalog;
use super::catalog::Subscription;
use super::session::{Push, Session};
use super::tally::Lag;
use crate::envoy::Kind;
use crate::model::PodId;
use crate::pki::issuance::Holding;
use crate::telemetry::operator::METRICS;

pub const PATH: &str = "/envoy.service.discovery.v3.AggregatedDiscoveryService/DeltaAggregatedResources";

/// A `DeltaDiscoveryResponse` whose resources are already encoded.
#[derive(Clone, PartialEq, prost::Message)]
struct Response {
    #[prost(bytes = "bytes", repeated, tag = "2")]
    resources: Vec<Bytes>,
    #[prost(string, tag = "4")]
    type_url: String,
    #[prost(string, tag = "5")]
    nonce: String,
    #[prost(string, repeated, tag = "6")]
    removed_resources: Vec<String>,
}

impl From<Push> for Response {
    fn from(push: Push) -> Self {
        let kind = push.kind.type_url().rsplit('.').next().filter(|_| push.kind != Kind::Agent).unwrap_or("Agent");
        METRICS.pushes.get_or_create(&[("type", kind)]).inc();
        METRICS.pushed_bytes.inc_by(push.resources.iter().map(|resource| resource.wire.len() as u64).sum());
        Self {
            resources: push.resources.iter().map(|resource| resource.wire.clone()).collect(),
            type_url: push.kind.type_url().into(),
            nonce: push.nonce.to_string(),
            removed_resources: push.removed.iter().map(ToString::to_string).collect(),
        }
    }
}

/// `pod` comes from the client's certificate. Nothing in the request, the node included, widens what it gets.
pub async fn serve(
    catalog: Arc<Catalog>,
    pod: PodId,
    request: http::Request<hyper::body::Incoming>,
) -> http::Response<tonic::body::Body> {
    let open = tower::service_fn(|request: tonic::Request<Streaming<DeltaDiscoveryRequest>>| {
        let proxy = Proxy {
            subscription: catalog.subscribe(pod.clone()),
            session: Session::default(),
            requests: request.into_inner(),
            rejecting: false,
        };
        METRICS.proxies.inc();
        std::future::ready(Ok::<_, Status>(tonic::Response::new(proxy.responses())))
    });
    tonic::server::Grpc::new(ProstCodec::default()).streaming(open, request).await
}

/// How an agent says what its Envoy holds. xDS has no field for it, and the node is otherwise unused.
pub fn report(holding: &Holding) -> DeltaDiscoveryRequest {
    let node = serde_json::to_string(holding).ok().map(|id| Node { id, ..Node::default() });
    DeltaDiscoveryRequest { type_url: Kind::Agent.type_url().into(), node, ..Default::default() }
}

fn holding(request: &DeltaDiscoveryRequest) -> Option<Holding> {
    serde_json::from_str(&request.node.as_ref().filter(|_| request.type_url == Kind::Agent.type_url())?.id).ok()
}

struct Proxy {
    subscription: Subscription,
    session: Session,
    requests: Streaming<DeltaDiscoveryRequest>,
    rejecting: bool,
}

impl Drop for Proxy {
    fn drop(&mut self) {
        METRICS.proxies.dec();
        METRICS.rejecting_proxies.dec_by(self.rejecting.into());
    }
}

impl Proxy {
    /// A response is made only when the connection can take it.
    fn responses(self) -> impl Stream<Item = Result<Response, Status>> {
        futures::stream::unfold(self, async |mut proxy| Some((Ok(proxy.next().await?.into()), proxy)))
    }

    async fn next(&mut self) -> Option<Push> {
        loop {
            self.session.update(self.subscription.take()?);
            if let Some(push) = self.session.next_push() {
                return Some(push);
            }
            let (lags, quiet) = self.session.lags();
            let rejecting = lags.values().any(|lag| matches!(lag, Lag::Rejected(_)));
            METRICS
                .rejecting_proxies
                .inc_by(i64::from(rejecting) - i64::from(std::mem::replace(&mut self.rejecting, rejecting)));
            self.subscription.report(lags, quiet);
            tokio::select! {
                () = self.subscription.changed() => {}
                request = self.requests.message() => {
                    let request = request.ok()??;
                    if let Some(holding) = holding(&request) {
                        self.subscription.hold(holding);
                    }
                    if let (Some(resource), Some(error)) = (self.session.receive(&request), &request.error_detail) {
                        METRICS.rejections.inc();
                        tracing::warn!(?resource, reason = ?format!("{:.1024}", error.message), "a proxy rejected a resource");
                    }
                }
            }
        }
    }
}

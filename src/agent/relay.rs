//! Carries Envoy's xDS stream to the operator under the pod's certificate.
//!
//! The agent's own settings travel on the same stream, so a pod needs one connection, and a MeshIdentity is rolled
//! out and acknowledged like everything else.

use std::sync::Arc;

use envoy_types::pb::envoy::service::discovery::v3::aggregated_discovery_service_client::AggregatedDiscoveryServiceClient;
use envoy_types::pb::envoy::service::discovery::v3::aggregated_discovery_service_server::AggregatedDiscoveryService;
use envoy_types::pb::envoy::service::discovery::v3::{
    DeltaDiscoveryRequest, DeltaDiscoveryResponse, DiscoveryRequest, DiscoveryResponse,
};
use futures::StreamExt;
use futures::future::ready;
use futures::stream::BoxStream;
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::identity::Identity;
use super::sds::Secrets;
use crate::envoy::Kind;
use crate::model::Terms;
use crate::process::Task;

const MAX_PUSH_BYTES: usize = 256 << 20;

#[derive(Clone)]
pub struct Relay {
    identity: Arc<Identity>,
    secrets: Secrets,
}

impl Relay {
    pub fn new(identity: Arc<Identity>, secrets: Secrets) -> Self {
        Self { identity, secrets }
    }

    /// Acknowledges each push for the agent once Envoy runs with what it says.
    async fn follow(
        self,
        mut pushes: mpsc::UnboundedReceiver<DeltaDiscoveryResponse>,
        answers: mpsc::UnboundedSender<DeltaDiscoveryRequest>,
    ) {
        let request = |response_nonce| DeltaDiscoveryRequest {
            type_url: Kind::Agent.type_url().into(),
            response_nonce,
            ..Default::default()
        };
        let _ = answers.send(request(String::new()));
        let (mut terms, mut unanswered) = (None, Vec::new());
        loop {
            let adopted = async {
                self.identity.adopt(terms).await;
                self.secrets.delivered().await;
            };
            let push = tokio::select! {
                Some(push) = pushes.recv() => push,
                () = adopted, if !unanswered.is_empty() => {
                    unanswered.drain(..).for_each(|nonce| drop(answers.send(request(nonce))));
                    continue;
                }
                else => return,
            };
            if let Some(resource) = push.resources.iter().find(|resource| resource.name == Terms::RESOURCE) {
                terms = resource.resource.as_ref().and_then(|json| serde_json::from_slice(&json.value).ok());
            } else if push.removed_resources.iter().any(|name| name == Terms::RESOURCE) {
                terms = None;
            }
            unanswered.push(push.nonce);
        }
    }
}

#[tonic::async_trait]
impl AggregatedDiscoveryService for Relay {
    type DeltaAggregatedResourcesStream = BoxStream<'static, Result<DeltaDiscoveryResponse, Status>>;
    type StreamAggregatedResourcesStream = BoxStream<'static, Result<DiscoveryResponse, Status>>;

    async fn delta_aggregated_resources(
        &self,
        request: Request<Streaming<DeltaDiscoveryRequest>>,
    ) -> Result<Response<Self::DeltaAggregatedResourcesStream>, Status> {
        let connection = self.identity.connect().await.map_err(|error| Status::unavailable(format!("{error:#}")))?;
        let ((answers, own_requests), (own_pushes, pushes)) = (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        // The operator goes by the certificate, and the node lists every extension of Envoy.
        let requests = request
            .into_inner()
            .filter_map(|request| ready(request.ok().map(|it| DeltaDiscoveryRequest { node: None, ..it })));
        let requests = futures::stream::select(requests, UnboundedReceiverStream::new(own_requests));
        let follower = Task::spawn(self.clone().follow(pushes, answers));

        let mut client = AggregatedDiscoveryServiceClient::new(connection).max_decoding_message_size(MAX_PUSH_BYTES);
        let responses = client.delta_aggregated_resources(requests).await?.into_inner().filter_map(move |response| {
            let _lives_as_long_as_the_stream = &follower;
            ready(match response {
                Ok(push) if push.type_url == Kind::Agent.type_url() => own_pushes.send(push).ok().and(None),
                other => Some(other),
            })
        });
        Ok(Response::new(responses.boxed()))
    }

    async fn stream_aggregated_resources(
        &self,
        _: Request<Streaming<DiscoveryRequest>>,
    ) -> Result<Response<Self::StreamAggregatedResourcesStream>, Status> {
        Err(Status::unimplemented("use DeltaAggregatedResources"))
    }
}

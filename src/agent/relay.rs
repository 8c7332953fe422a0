//! Relays Envoy's xDS stream to the operator, with the pod's certificate. On the way, the shelf
//! takes out what Envoy does not need yet.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use envoy_types::pb::envoy::service::discovery::v3::aggregated_discovery_service_server::AggregatedDiscoveryService;
use envoy_types::pb::envoy::service::discovery::v3::{
    DeltaDiscoveryRequest, DeltaDiscoveryResponse, DiscoveryRequest, DiscoveryResponse,
};
use futures::StreamExt;
use futures::stream::BoxStream;
use tokio::sync::{Mutex, mpsc};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::identity::Identity;
use super::on_demand::OnDemand;
use super::sds::Secrets;
use super::shelf::Effect;
use super::{pushed_settings, spawn_until_dropped};
use crate::protocol::xds_client;
use crate::translate::envoy::Kind;
use crate::util::net::Backoff;

/// The gRPC method with which Envoy opens its xDS stream to the agent.
pub const PATH: &str =
    "/envoy.service.discovery.v3.AggregatedDiscoveryService/DeltaAggregatedResources";

/// The same as Envoy's, which retries for a proxy that has nothing on its shelf.
const MAX_RETRY_DELAY: Duration = Duration::from_secs(2);

type ToEnvoy = mpsc::UnboundedSender<Result<DeltaDiscoveryResponse, Status>>;
type ToOperator = mpsc::UnboundedSender<DeltaDiscoveryRequest>;
type Pushes = BoxStream<'static, std::io::Result<DeltaDiscoveryResponse>>;

#[derive(Clone)]
pub struct Relay {
    identity: Arc<Identity>,
    secrets: Secrets,
    /// The task of Envoy's current stream holds the lock.
    on_demand: Arc<Mutex<OnDemand>>,
}

/// One stream from Envoy.
struct EnvoyStream<'a> {
    requests: Streaming<DeltaDiscoveryRequest>,
    responses: &'a ToEnvoy,
    on_demand: &'a mut OnDemand,
    /// The requests that have yet to go to the operator.
    unsent: Vec<DeltaDiscoveryRequest>,
}

impl EnvoyStream<'_> {
    /// Waits for Envoy or its filter to ask for something, and handles that. This is cancel safe.
    async fn step(&mut self) -> Result<()> {
        tokio::select! {
            request = self.requests.message() => {
                let mut request = request?.context("Envoy has ended the stream")?;
                // The node lists every extension of Envoy. The operator needs only the certificate.
                request.node = None;
                self.on_demand.shelf.receive_from_envoy(request);
            }
            () = self.on_demand.step() => {}
        }
        self.perform_effects()
    }

    fn perform_effects(&mut self) -> Result<()> {
        let mut must_reconnect = false;
        // One effect may cause others.
        while let effects = self.on_demand.shelf.take_effects()
            && !effects.is_empty()
        {
            for effect in effects {
                match effect {
                    Effect::ToEnvoy(response) => _ = self.responses.send(Ok(response)),
                    Effect::ToOperator(request) => self.unsent.push(*request),
                    Effect::Deferred(address) => self.on_demand.defer(address),
                    Effect::Released(address) => self.on_demand.release(address),
                    Effect::Reconnect => must_reconnect = true,
                }
            }
        }

        if must_reconnect {
            bail!("Envoy has rejected a service that was loaded on its first call");
        }
        Ok(())
    }
}

impl Relay {
    pub fn new(identity: Arc<Identity>, secrets: Secrets, on_demand: OnDemand) -> Self {
        Self {
            identity,
            secrets,
            on_demand: Arc::new(Mutex::new(on_demand)),
        }
    }

    /// Serves one stream from Envoy until it, or the stream to the operator, ends.
    async fn relay(
        &self,
        requests: Streaming<DeltaDiscoveryRequest>,
        responses: &ToEnvoy,
    ) -> Result<()> {
        let mut on_demand = self.on_demand.lock().await;
        on_demand.shelf.begin_stream();
        let must_stay_open = !on_demand.shelf.is_empty();
        let mut envoy = EnvoyStream {
            requests,
            responses,
            on_demand: &mut on_demand,
            unsent: Vec::new(),
        };

        let mut connecting = std::pin::pin!(self.connect_with_retries(must_stay_open));
        let (to_operator, mut pushes) = loop {
            tokio::select! {
                connected = &mut connecting => break connected?,
                result = envoy.step() => result?,
            }
        };
        let _tracker = self.identity.track_xds_stream();

        let (to_agent, agent_pushes) = mpsc::unbounded_channel();
        let _settings = spawn_until_dropped(pushed_settings::follow(
            self.identity.clone(),
            self.secrets.clone(),
            agent_pushes,
            to_operator.clone(),
        ));

        loop {
            for request in std::mem::take(&mut envoy.unsent) {
                let _ = to_operator.send(request);
            }

            let push = tokio::select! {
                result = envoy.step() => {
                    result?;
                    continue;
                }
                Some(push) = pushes.next() => push.context("the stream from the operator ended")?,
            };
            if push.type_url == Kind::Agent.type_url() {
                let _ = to_agent.send(push);
            } else {
                envoy.on_demand.shelf.receive_from_operator(push);
                envoy.perform_effects()?;
            }
        }
    }

    /// Envoy retries by itself after a failure. But without a stream it could load nothing from the
    /// shelf, so then the agent retries instead.
    async fn connect_with_retries(&self, retries: bool) -> Result<(ToOperator, Pushes)> {
        let mut backoff = Backoff::up_to(MAX_RETRY_DELAY);
        let mut has_warned = false;
        loop {
            match self.connect().await {
                Err(error) if retries && !has_warned => {
                    let error = format!("{error:#}");
                    tracing::warn!(error, "cannot reach the operator; trying again");
                    has_warned = true;
                }
                Err(_) if retries => {}
                result => return result,
            }
            backoff.wait().await;
        }
    }

    async fn connect(&self) -> Result<(ToOperator, Pushes)> {
        let connection = self.identity.connect_xds().await?;
        let (to_operator, requests) = mpsc::unbounded_channel();
        match xds_client::follow(connection, UnboundedReceiverStream::new(requests)).await {
            Ok(pushes) => Ok((to_operator, pushes.boxed())),
            Err(error) => {
                self.identity.report_refusal();
                Err(error).context("the stream from the operator ended")
            }
        }
    }
}

#[tonic::async_trait]
impl AggregatedDiscoveryService for Relay {
    type DeltaAggregatedResourcesStream =
        BoxStream<'static, Result<DeltaDiscoveryResponse, Status>>;
    type StreamAggregatedResourcesStream = BoxStream<'static, Result<DiscoveryResponse, Status>>;

    async fn delta_aggregated_resources(
        &self,
        request: Request<Streaming<DeltaDiscoveryRequest>>,
    ) -> Result<Response<Self::DeltaAggregatedResourcesStream>, Status> {
        let (to_envoy, responses) = mpsc::unbounded_channel();
        let relay = self.clone();
        tokio::spawn(async move {
            tokio::select! {
                Err(error) = relay.relay(request.into_inner(), &to_envoy) => {
                    let _ = to_envoy.send(Err(Status::unavailable(format!("{error:#}"))));
                }
                () = to_envoy.closed() => {}
            }
        });
        Ok(Response::new(
            UnboundedReceiverStream::new(responses).boxed(),
        ))
    }

    async fn stream_aggregated_resources(
        &self,
        _: Request<Streaming<DiscoveryRequest>>,
    ) -> Result<Response<Self::StreamAggregatedResourcesStream>, Status> {
        Err(Status::unimplemented("use DeltaAggregatedResources"))
    }
}

//! Runs the operator's end of one proxy's xDS stream. The stream's `Session` decides what to send.

use std::io::Result;
use std::sync::Arc;

use envoy_types::pb::envoy::service::discovery::v3::DeltaDiscoveryRequest;
use tokio::io::{AsyncBufRead, AsyncWrite};

use super::Catalog;
use super::admission::Turn;
use super::catalog::{Delivery, Subscription};
use super::chunks::chunks;
use super::progress::Lag;
use super::session::{Push, Session, shorten_error};
use crate::control_plane::metrics::METRICS;
use crate::model::PodId;
use crate::protocol::xds_client::holding;
use crate::protocol::xds_wire::{self, Reader};
use crate::translate::envoy::{Dialect, Kind};

const MAX_REQUEST_BYTES: usize = 4 << 20;

/// Like [`serve_in`], for a proxy of the first release.
pub async fn serve(
    catalog: &Arc<Catalog>,
    pod: PodId,
    io: &mut (impl AsyncBufRead + AsyncWrite + Unpin),
) -> Result<()> {
    serve_in(Dialect::First, catalog, pod, io).await
}

/// Serves a proxy until its connection fails or its pod is removed. `dialect` is the version of the
/// configuration that the proxy understands.
///
/// `pod` comes from the client's certificate, and alone decides what the proxy may get. Nothing in
/// a request can add to that, not even the `node` field.
pub async fn serve_in(
    dialect: Dialect,
    catalog: &Arc<Catalog>,
    pod: PodId,
    io: &mut (impl AsyncBufRead + AsyncWrite + Unpin),
) -> Result<()> {
    // The first ping tells the agent that it has been accepted.
    xds_wire::write(io, [xds_wire::ping()]).await?;

    let turn = catalog.admission.wait_for_turn().await;
    let mut reader = Reader::new(MAX_REQUEST_BYTES);
    let mut proxy = Proxy::new(catalog, pod, turn);

    while let Some(delivery) = proxy.subscription.take() {
        proxy.update(delivery, dialect);

        if let Some(push) = proxy.session.next_push() {
            record_push_metrics(&push);
            let mut write = Box::pin(xds_wire::write(io, chunks(push)));
            tokio::select! {
                biased;
                written = &mut write => written?,
                // A proxy that reads slowly loses its turn, but the write still has to finish.
                () = Turn::expire(&mut proxy.turn) => write.await?,
            }
            continue;
        }

        proxy.report_progress();
        let mut was_pinged = false;
        tokio::select! {
            () = proxy.subscription.changed() => {}
            () = Turn::expire(&mut proxy.turn) => {}
            request = reader.read(io) => match request? {
                Some(request) => proxy.receive(&request),
                None => was_pinged = true,
            },
        }

        // Waiting inside the `select!` would keep room for a whole request in each proxy's task.
        if was_pinged {
            xds_wire::write(io, [xds_wire::ping()]).await?;
        }
    }
    Ok(())
}

fn record_push_metrics(push: &Push) {
    let labels = [("type", type_label(push.kind))];
    METRICS.pushes.get_or_create(&labels).inc();

    let sizes = push.resources.iter().map(|resource| resource.encoded_len());
    METRICS.pushed_bytes.inc_by(sizes.sum::<usize>() as u64);
}

/// The name of a kind in metrics. For Envoy's kinds it is the last part of the type URL.
fn type_label(kind: Kind) -> &'static str {
    if kind == Kind::Agent {
        return "Agent";
    }
    let type_url = kind.type_url();
    type_url.rsplit('.').next().unwrap_or(type_url)
}

/// A connected proxy. It is counted in the metrics until it is dropped.
struct Proxy {
    subscription: Subscription,
    session: Session,
    /// Held until the proxy is in sync for the first time, or the turn expires.
    turn: Option<Turn>,
    has_reported: bool,
    /// Whether the proxy is counted in the `rejecting_proxies` metric.
    is_rejecting: bool,
}

impl Proxy {
    fn new(catalog: &Arc<Catalog>, pod: PodId, turn: Option<Turn>) -> Self {
        METRICS.proxies.inc();
        Self {
            subscription: catalog.subscribe(pod),
            session: Session::default(),
            turn,
            has_reported: false,
            is_rejecting: false,
        }
    }

    /// Passes changed bundles to the session, in the form that this proxy understands.
    fn update(&mut self, mut delivery: Delivery, dialect: Dialect) {
        for (_, bundle) in &mut delivery {
            if let Some(current) = bundle.take() {
                *bundle = current.in_dialect(dialect);
            }
        }
        self.session.update(delivery);
    }

    fn receive(&mut self, request: &DeltaDiscoveryRequest) {
        if let Some(holding) = holding(request) {
            self.subscription.report_certificate(holding);
        }

        let rejected_name = self.session.receive(request);
        if let Some(resource) = rejected_name
            && let Some(error) = &request.error_detail
        {
            METRICS.rejections.inc();
            tracing::warn!(
                ?resource,
                reason = ?shorten_error(&error.message),
                "a proxy rejected a resource"
            );
        }
    }

    /// Tells the catalog how far the proxy has got, and ends its turn once it is in sync.
    fn report_progress(&mut self) {
        let quiet = self.session.is_quiet();
        let starts_to_count = !self.has_reported && self.session.may_be_serving();
        // The first sync has many steps, and nobody waits for those in between.
        if self.turn.is_some() && !quiet && !starts_to_count {
            return;
        }

        let lags = self.session.lags();
        let is_rejecting = lags.values().any(|lag| matches!(lag, Lag::Rejected(_)));
        self.set_rejecting(is_rejecting);

        if quiet {
            self.turn = None;
        }
        self.has_reported = true;
        self.subscription.report_progress(lags, quiet);
    }

    fn set_rejecting(&mut self, is_rejecting: bool) {
        if is_rejecting && !self.is_rejecting {
            METRICS.rejecting_proxies.inc();
        } else if !is_rejecting && self.is_rejecting {
            METRICS.rejecting_proxies.dec();
        }
        self.is_rejecting = is_rejecting;
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        METRICS.proxies.dec();
        self.set_rejecting(false);
    }
}

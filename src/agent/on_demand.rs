//! Connects the [`Shelf`] with the filter, which holds a connection until its service is loaded.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use bowline_filter::on_demand::marker;
use http::{Request, Response, StatusCode};
use hyper::body::Incoming;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::shelf::Shelf;
use crate::util::net::{self, Body};

/// Envoy's workers get a listener a moment after Envoy has acknowledged it.
const MARKER_GRACE: Duration = Duration::from_secs(1);
const MAX_REQUEST_BYTES: usize = 256;

type Waiter = oneshot::Sender<()>;

/// Answers the filter.
#[derive(Clone)]
pub struct Loader(mpsc::UnboundedSender<(SocketAddr, Waiter)>);

impl Loader {
    pub async fn serve(self, request: Request<Incoming>) -> Response<Body> {
        let status = match self.load(request).await {
            Some(()) => StatusCode::OK,
            None => StatusCode::SERVICE_UNAVAILABLE,
        };
        net::respond(status, "")
    }

    async fn load(self, request: Request<Incoming>) -> Option<()> {
        let json = net::read(request.into_body(), MAX_REQUEST_BYTES)
            .await
            .ok()?;
        let address = serde_json::from_slice(&json).ok()?;

        let (waiter, loaded) = oneshot::channel();
        self.0.send((address, waiter)).ok()?;
        loaded.await.ok()
    }
}

/// What outlasts one xDS stream.
pub struct OnDemand {
    pub shelf: Shelf,
    folder: PathBuf,
    requests: mpsc::UnboundedReceiver<(SocketAddr, Waiter)>,
    waiters: HashMap<SocketAddr, Vec<Waiter>>,
    /// The markers that are to be removed, and when.
    expiring: VecDeque<(Instant, SocketAddr)>,
}

impl OnDemand {
    /// `folder` is for the markers. An earlier run of this container may have left some in it.
    pub fn new(folder: PathBuf, max_clusters: usize) -> Result<(Self, Loader)> {
        let _ = std::fs::remove_dir_all(&folder);
        std::fs::create_dir_all(&folder)
            .with_context(|| format!("cannot create {}", folder.display()))?;

        let (sender, requests) = mpsc::unbounded_channel();
        let on_demand = Self {
            shelf: Shelf::new(max_clusters),
            folder,
            requests,
            waiters: HashMap::new(),
            expiring: VecDeque::new(),
        };
        Ok((on_demand, Loader(sender)))
    }

    /// Waits for a request of the filter or for a marker's end, and handles it. This is cancel safe.
    pub async fn step(&mut self) {
        let next_expiry = self.expiring.front().copied();
        let expiry = async {
            let (time, address) = next_expiry?;
            tokio::time::sleep_until(time).await;
            Some(address)
        };

        tokio::select! {
            Some((address, waiter)) = self.requests.recv() => self.load(address, waiter),
            Some(address) = expiry => {
                self.expiring.pop_front();
                if !self.shelf.defers(address) {
                    let _ = std::fs::remove_file(marker(&self.folder, address));
                }
            }
            else => std::future::pending().await,
        }
    }

    fn load(&mut self, address: SocketAddr, waiter: Waiter) {
        if !self.shelf.defers(address) {
            let _ = waiter.send(());
            return;
        }

        let waiters = self.waiters.entry(address).or_default();
        waiters.retain(|waiter| !waiter.is_closed());
        waiters.push(waiter);
        self.shelf.load(address);
    }

    /// Makes the filter ask before it lets a connection to the address go on.
    pub fn defer(&mut self, address: SocketAddr) {
        if let Err(error) = std::fs::write(marker(&self.folder, address), "") {
            tracing::warn!(%address, %error, "cannot defer a service; loading it now");
            self.shelf.load(address);
        }
    }

    pub fn release(&mut self, address: SocketAddr) {
        for waiter in self.waiters.remove(&address).unwrap_or_default() {
            let _ = waiter.send(());
        }
        self.expiring
            .push_back((Instant::now() + MARKER_GRACE, address));
    }
}

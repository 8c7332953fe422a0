//! The pod's key and certificate, and their renewal.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::watch;

use super::Settings;
use crate::api::time::format_duration;
use crate::control::Connection;
use crate::model::Terms;
use crate::net::{self, Backoff};
use crate::pki::issuance::Request;
use crate::pki::{Credential, Secret};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);

pub struct Svid {
    pub credential: Credential,
    pub bundle: String,
    terms: Option<Terms>,
}

pub struct Identity {
    operator: String,
    token_file: PathBuf,
    bundle_file: PathBuf,
    current: watch::Sender<Option<Arc<Svid>>>,
    /// The terms that the operator last announced, once it has.
    announced: watch::Sender<Option<Option<Terms>>>,
}

impl Identity {
    pub fn new(settings: &Settings) -> Self {
        Self {
            operator: settings.operator.clone(),
            token_file: settings.token_file.clone(),
            bundle_file: settings.trust_bundle.clone(),
            current: watch::Sender::new(None),
            announced: watch::Sender::new(None),
        }
    }

    pub fn watch(&self) -> watch::Receiver<Option<Arc<Svid>>> {
        self.current.subscribe()
    }

    /// Waits for the first certificate.
    pub async fn connect(&self) -> Result<Connection> {
        let svid = self.watch().wait_for(Option::is_some).await?.clone();
        self.open(svid.as_ref().map(|svid| &svid.credential)).await
    }

    /// Completes once the certificate is one of these terms.
    pub async fn adopt(&self, terms: Option<Terms>) {
        self.announced.send_replace(Some(terms));
        let _ = self.watch().wait_for(|svid| svid.as_ref().is_some_and(|svid| svid.terms == terms)).await;
    }

    /// While the operator is away, the certificate in hand stays in use.
    pub async fn keep_renewed(self: Arc<Self>) {
        let mut announced = self.announced.subscribe();
        let mut pause = Backoff::up_to(Duration::from_secs(30));
        loop {
            let renew = || async { tokio::time::timeout(REQUEST_TIMEOUT, self.renew()).await? };
            let (terms, renew_in) = net::persist("get a certificate", renew).await;
            let outdated = async {
                // The replica that signed may not have heard of the new terms yet.
                pause.wait().await;
                let _ = announced.wait_for(|announced| announced.is_some_and(|announced| announced != terms)).await;
            };
            let _ = tokio::time::timeout(renew_in, outdated).await;
            if *self.announced.borrow() == Some(terms) {
                pause = Backoff::up_to(Duration::from_secs(30));
            }
        }
    }

    async fn renew(&self) -> Result<(Option<Terms>, Duration)> {
        let token = Secret::new(read(&self.token_file).await?.trim().into());
        let (request, key) = Request::generate()?;
        let issued = self.open(None).await?.issue(&request, &token).await?;
        let (terms, renew_in) = (issued.terms, issued.renew_in(fastrand::f64()));
        tracing::info!(renewal_in = format_duration(Duration::from_secs(renew_in.as_secs())), "got a certificate");
        let svid = Svid { credential: Credential { chain: issued.chain, key }, bundle: issued.bundle, terms };
        self.current.send_replace(Some(Arc::new(svid)));
        Ok((terms, renew_in))
    }

    async fn open(&self, credential: Option<&Credential>) -> Result<Connection> {
        Connection::open(&self.operator, &read(&self.bundle_file).await?, credential).await
    }
}

async fn read(file: &PathBuf) -> Result<String> {
    tokio::fs::read_to_string(file).await.with_context(|| format!("reading {}", file.display()))
}

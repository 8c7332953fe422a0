//! Accepts TLS connections with the operator's own certificate. The operator signs that certificate
//! itself, and replaces it at half of its lifetime or when the CA changes.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use bowline_filter::lock;
use jiff::Timestamp;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use crate::pki::{self, Authority, Credential, tls};
use crate::protocol::Connection;
use crate::util::tls_stream;

const LIFETIME: Duration = Duration::from_hours(24);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// The kind of client that an [`Acceptor`] serves.
pub enum Clients {
    /// Agents and other replicas, which may present a mesh certificate.
    Mesh,
    /// The API server, which expects this DNS name in the operator's certificate.
    ApiServer(String),
}

pub struct Acceptor {
    authority: watch::Receiver<Arc<Authority>>,
    clients: Clients,
    /// `None` until a certificate is first needed.
    certificate: Mutex<Option<Arc<Certificate>>>,
}

/// The operator's certificate, and the TLS configuration that presents it.
struct Certificate {
    signed_by: Arc<Authority>,
    credential: Credential,
    acceptor: TlsAcceptor,
    renew_at: Timestamp,
}

impl Acceptor {
    pub fn new(authority: watch::Receiver<Arc<Authority>>, clients: Clients) -> Self {
        Self {
            authority,
            clients,
            certificate: Mutex::default(),
        }
    }

    pub fn authority(&self) -> Arc<Authority> {
        self.authority.borrow().clone()
    }

    pub fn credential(&self) -> Result<Credential, pki::Error> {
        Ok(self.current_certificate()?.credential.clone())
    }

    pub async fn accept(&self, stream: TcpStream) -> Result<TlsStream<TcpStream>> {
        let certificate = self.current_certificate()?;
        let handshake = certificate.acceptor.accept(stream);
        Ok(tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await??)
    }

    /// Like [`Self::accept`], for a connection that may stay idle for long.
    pub(super) async fn accept_lasting(&self, stream: TcpStream) -> Result<tls_stream::TlsStream> {
        let config = self.current_certificate()?.acceptor.config().clone();
        let handshake = tls_stream::TlsStream::accept(stream, config);
        Ok(tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await??)
    }

    /// Returns the cached certificate, or signs a new one if it is due or the CA has changed.
    fn current_certificate(&self) -> Result<Arc<Certificate>, pki::Error> {
        let mut cached = lock(&self.certificate);
        let now = Timestamp::now();
        let authority = self.authority();
        if let Some(certificate) = cached.as_ref()
            && now < certificate.renew_at
            && Arc::ptr_eq(&certificate.signed_by, &authority)
        {
            return Ok(certificate.clone());
        }

        let certificate = Arc::new(self.sign_certificate(authority, now)?);
        *cached = Some(certificate.clone());
        Ok(certificate)
    }

    fn sign_certificate(
        &self,
        authority: Arc<Authority>,
        now: Timestamp,
    ) -> Result<Certificate, pki::Error> {
        let extra_names = match &self.clients {
            Clients::Mesh => Vec::new(),
            Clients::ApiServer(name) => vec![name.clone()],
        };
        let (credential, expires) = authority.operator(&extra_names, LIFETIME, now)?;

        let client_roots = match &self.clients {
            Clients::Mesh => Some(authority.trust().bundle.as_str()),
            Clients::ApiServer(_) => None,
        };
        let acceptor = tls::server(&credential, client_roots)?.into();

        Ok(Certificate {
            signed_by: authority,
            credential,
            acceptor,
            renew_at: now + now.duration_until(expires) / 2,
        })
    }
}

impl Connection {
    /// Connects to another replica of the operator, presenting this replica's own certificate.
    pub async fn to_replica(address: SocketAddr, own: &Acceptor) -> Result<Self> {
        let authority = own.authority();
        let roots = &authority.trust().bundle;
        let credential = own.credential()?;
        Self::open(&address.to_string(), roots, Some(&credential)).await
    }
}

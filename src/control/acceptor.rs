//! The operator's own certificate, which it signs for itself and replaces at half of its life.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use crate::pki::{self, Authority, Credential, tls};

const LIFETIME: Duration = Duration::from_hours(24);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// Who connects.
pub enum Clients {
    /// Agents and other replicas, which may present a certificate of the mesh.
    Mesh,
    /// The API server, which expects this name.
    ApiServer(String),
}

pub struct Acceptor {
    authority: Arc<Authority>,
    clients: Clients,
    current: Mutex<Option<Arc<Current>>>,
}

struct Current {
    credential: Credential,
    acceptor: TlsAcceptor,
    renewal: Timestamp,
}

impl Acceptor {
    pub fn new(authority: Arc<Authority>, clients: Clients) -> Self {
        Self { authority, clients, current: Mutex::default() }
    }

    pub fn authority(&self) -> Arc<Authority> {
        self.authority.clone()
    }

    pub fn credential(&self) -> Result<Credential, pki::Error> {
        Ok(self.current()?.credential.clone())
    }

    pub async fn accept(&self, stream: TcpStream) -> Result<TlsStream<TcpStream>> {
        Ok(tokio::time::timeout(HANDSHAKE_TIMEOUT, self.current()?.acceptor.accept(stream)).await??)
    }

    fn current(&self) -> Result<Arc<Current>, pki::Error> {
        let (mut current, now) = (self.current.lock().unwrap_or_else(PoisonError::into_inner), Timestamp::now());
        if let Some(current) = current.as_ref().filter(|current| now < current.renewal) {
            return Ok(current.clone());
        }
        let (names, client_roots) = match &self.clients {
            Clients::Mesh => (Vec::new(), Some(self.authority.bundle())),
            Clients::ApiServer(name) => (vec![name.clone()], None),
        };
        let (credential, expires) = self.authority.operator(&names, LIFETIME, now)?;
        let acceptor = tls::server(&credential, client_roots)?.into();
        Ok(current
            .insert(Arc::new(Current { credential, acceptor, renewal: now + now.duration_until(expires) / 2 }))
            .clone())
    }
}

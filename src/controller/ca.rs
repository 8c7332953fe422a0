//! The CA's Secret.

use anyhow::{Context, Result};
use jiff::Timestamp;
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client};

use super::Settings;
use crate::pki::{self, Authority, Credential};

pub const SECRET: &str = "bowline-ca";

/// Makes a root only where there is no Secret. Creating is atomic, so replicas that start together end with one.
pub async fn load(client: &Client, namespace: &str, settings: &Settings) -> Result<Authority> {
    let secrets = Api::<Secret>::namespaced(client.clone(), namespace);
    let secret = match secrets.get_opt(SECRET).await? {
        Some(secret) => secret,
        None => {
            let root = Authority::new_root(&settings.trust_domain, settings.root_lifetime, Timestamp::now())?;
            secrets.create(&PostParams::default(), &encode(&root)).await?
        }
    };
    decode(&secret, settings).with_context(|| {
        format!(
            "the Secret {namespace}/{SECRET} is damaged; restore it from a backup, as a new root would split the mesh"
        )
    })
}

fn encode(root: &Credential) -> Secret {
    let entries = [("tls.crt", root.chain.as_str()), ("tls.key", root.key.expose()), ("ca.crt", &root.chain)];
    Secret {
        metadata: ObjectMeta { name: Some(SECRET.into()), ..ObjectMeta::default() },
        type_: Some("kubernetes.io/tls".into()),
        data: Some(entries.map(|(key, text)| (key.into(), ByteString(text.into()))).into()),
        ..Secret::default()
    }
}

fn decode(secret: &Secret, settings: &Settings) -> Result<Authority> {
    let text = |key: &str| {
        let bytes = secret.data.as_ref().and_then(|data| data.get(key)).with_context(|| format!("it lacks {key}"))?;
        str::from_utf8(&bytes.0).map(String::from).with_context(|| format!("{key} is not PEM"))
    };
    let signer = Credential { chain: text("tls.crt")?, key: pki::Secret::new(text("tls.key")?) };
    Ok(Authority::new(settings.trust_domain.clone(), &signer, text("ca.crt")?)?)
}

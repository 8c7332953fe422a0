use std::time::Duration;

use jiff::Timestamp;
use rcgen::{
    BasicConstraints, CertificateParams, CertificateSigningRequestParams, DistinguishedName, DnType,
    ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose, PublicKeyData, SanType,
};
use x509_parser::prelude::{FromDer, X509Certificate};

use super::{Credential, Error, OPERATOR_NAME, Secret, tls};
use crate::model::{Key, PodId, TrustDomain};

/// Certificates start this long ago, so that a peer whose clock is behind accepts a new one.
const CLOCK_SKEW: Duration = Duration::from_mins(5);

/// The pod that a token proved.
#[derive(Clone, Debug, PartialEq)]
pub struct Holder {
    pub account: Key,
    pub pod: PodId,
}

pub struct Authority {
    trust_domain: TrustDomain,
    issuer: Issuer<'static, KeyPair>,
    expires: Timestamp,
    bundle: String,
}

impl Authority {
    pub fn new_root(trust_domain: &TrustDomain, lifetime: Duration, now: Timestamp) -> Result<Credential, Error> {
        let key = KeyPair::generate()?;
        let mut params = params(&format!("Bowline root {now:.0}"), now, now.saturating_add(lifetime).unwrap_or(now))?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        params.subject_alt_names = vec![SanType::URI(trust_domain.prefix().trim_end_matches('/').try_into()?)];
        Ok(Credential { chain: params.self_signed(&key)?.pem(), key: Secret::new(key.serialize_pem()) })
    }

    /// `bundle` holds the roots that peers trust.
    pub fn new(trust_domain: TrustDomain, signer: &Credential, bundle: String) -> Result<Self, Error> {
        let damaged = |what: &str| Error::Authority(what.into());
        let key = KeyPair::from_pem(signer.key.expose()).map_err(|_| damaged("the key is not a private key in PEM"))?;
        let der =
            tls::certificates(&signer.chain)?.into_iter().next().ok_or_else(|| damaged("there is no certificate"))?;
        let (_, certificate) =
            X509Certificate::from_der(&der).map_err(|_| damaged("the certificate cannot be read"))?;
        if certificate.public_key().raw != key.subject_public_key_info() {
            return Err(damaged("the key does not belong to the certificate"));
        }
        if !certificate.is_ca() {
            return Err(damaged("the certificate is not that of a CA"));
        }
        if !tls::certificates(&bundle)?.contains(&der) {
            return Err(damaged("the bundle lacks the certificate that signs"));
        }
        let expires = Timestamp::from_second(certificate.validity().not_after.timestamp()).unwrap_or(Timestamp::MAX);
        Ok(Self { trust_domain, issuer: Issuer::from_ca_cert_der(&der, key)?, expires, bundle })
    }

    pub fn bundle(&self) -> &str {
        &self.bundle
    }

    pub fn trust_domain(&self) -> &TrustDomain {
        &self.trust_domain
    }

    /// Makes an X509-SVID, and says when it ends. Only the key is taken from the request.
    pub fn issue(
        &self,
        csr: &str,
        holder: &Holder,
        lifetime: Duration,
        now: Timestamp,
    ) -> Result<(String, Timestamp), Error> {
        let request =
            CertificateSigningRequestParams::from_pem(csr).map_err(|error| Error::Request(error.to_string()))?;
        let id = SanType::URI(self.trust_domain.id(&holder.account).try_into()?);
        if matches!(request.params.is_ca, IsCa::Ca(_))
            || request.params.subject_alt_names.iter().any(|name| *name != id)
        {
            return Err(Error::Request("it asks for more than the identity of its token".into()));
        }
        self.sign(&request.public_key, &holder.pod, vec![id], lifetime, now)
    }

    /// A certificate for the operator itself, which is also valid for `names`.
    pub fn operator(
        &self,
        names: &[String],
        lifetime: Duration,
        now: Timestamp,
    ) -> Result<(Credential, Timestamp), Error> {
        let key = KeyPair::generate()?;
        let names =
            names.iter().map(String::as_str).chain([OPERATOR_NAME]).map(|name| name.try_into().map(SanType::DnsName));
        let (chain, expires) = self.sign(&key, OPERATOR_NAME, names.collect::<Result<_, _>>()?, lifetime, now)?;
        Ok((Credential { chain, key: Secret::new(key.serialize_pem()) }, expires))
    }

    fn sign(
        &self,
        key: &impl PublicKeyData,
        common_name: &str,
        names: Vec<SanType>,
        lifetime: Duration,
        now: Timestamp,
    ) -> Result<(String, Timestamp), Error> {
        if self.expires <= now {
            return Err(Error::Authority(format!("the CA expired at {}", self.expires)));
        }
        let expires = now.saturating_add(lifetime).unwrap_or(now).min(self.expires);
        let mut params = params(common_name, now, expires)?;
        params.subject_alt_names = names;
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        params.use_authority_key_identifier_extension = true;
        Ok((params.signed_by(key, &self.issuer)?.pem(), Timestamp::from_second(expires.as_second()).unwrap_or(expires)))
    }
}

fn params(common_name: &str, now: Timestamp, expires: Timestamp) -> Result<CertificateParams, Error> {
    let time =
        |at: Timestamp| time::OffsetDateTime::from_unix_timestamp(at.as_second()).map_err(|_| rcgen::Error::Time);
    let mut serial = [0; 16];
    aws_lc_rs::rand::fill(&mut serial).map_err(|_| rcgen::Error::RingUnspecified)?;
    let mut params = CertificateParams::default();
    params.serial_number = Some(serial.to_vec().into());
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    params.not_before = time(now.saturating_sub(CLOCK_SKEW).unwrap_or(now))?;
    params.not_after = time(expires)?;
    Ok(params)
}

use std::time::Duration;

use jiff::{Timestamp, ToSpan};
use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair, SanType};
use x509_parser::prelude::{FromDer, X509Certificate};

use super::issuance::{Issued, Request};
use super::*;
use crate::model::{Key, Terms, TrustDomain};

const HOUR: Duration = Duration::from_hours(1);

fn now() -> Timestamp {
    "2030-01-01T00:00:00Z".parse().unwrap()
}

fn root() -> Credential {
    Authority::new_root(&TrustDomain::default(), HOUR, now()).unwrap()
}

fn authority() -> Authority {
    let root = root();
    Authority::new(TrustDomain::default(), &root, root.chain.clone()).unwrap()
}

fn holder() -> Holder {
    Holder { account: Key::new("shop", "web"), pod: "uid".into() }
}

#[test]
fn a_leaf_names_its_pod_tolerates_a_slow_clock_and_ends_with_its_ca() {
    let (chain, expires) = authority().issue(&Request::generate().unwrap().0.csr, &holder(), 24 * HOUR, now()).unwrap();
    assert_eq!(expires, now() + 1.hour());
    let der = &tls::certificates(&chain).unwrap()[0];
    assert!(X509Certificate::from_der(der).unwrap().1.validity().not_before.timestamp() <= now().as_second() - 60);
    assert_eq!(Peer::of(der, &TrustDomain::default()), Some(Peer::Pod("uid".into())));
    assert_eq!(Peer::of(der, &"other.example".parse().unwrap()), None);
}

#[test]
fn a_request_for_more_than_its_own_identity_is_refused() {
    let edits: [fn(&mut CertificateParams); 3] = [
        |params| params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained),
        |params| params.subject_alt_names = vec![SanType::DnsName(OPERATOR_NAME.try_into().unwrap())],
        |params| {
            params.subject_alt_names = vec![SanType::URI("spiffe://cluster.local/ns/shop/sa/admin".try_into().unwrap())]
        },
    ];
    for edit in edits {
        let mut params = CertificateParams::default();
        edit(&mut params);
        let csr = params.serialize_request(&KeyPair::generate().unwrap()).unwrap().pem().unwrap();
        assert!(matches!(authority().issue(&csr, &holder(), HOUR, now()), Err(Error::Request(_))));
    }
}

#[test]
fn a_key_of_another_root_is_no_authority_and_is_not_printed() {
    let mixed = Credential { key: root().key, ..root() };
    assert!(Authority::new(TrustDomain::default(), &mixed, mixed.chain.clone()).is_err());
    assert!(!format!("{mixed:?}").contains("PRIVATE KEY"));
}

#[test]
fn renewal_keeps_its_share_of_a_shortened_certificate_and_jitter_only_hastens_it() {
    let terms = Some(Terms { lifetime: 4 * HOUR, renew_before: HOUR });
    let issued = |valid_for| Issued { chain: String::new(), bundle: String::new(), valid_for, terms };
    assert_eq!(issued(4 * HOUR).renew_in(0.0), 3 * HOUR);
    assert_eq!(issued(HOUR).renew_in(0.0), Duration::from_mins(45));
    assert_eq!(issued(4 * HOUR).renew_in(1.0), Duration::from_mins(162));
}

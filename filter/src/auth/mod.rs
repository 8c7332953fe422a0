//! Authenticates the clients of a gateway, and decides what they may do.
//!
//! The agent checks token signatures and bcrypt hashes, so that this slow work does not block
//! Envoy's worker threads.

mod claims;
mod credential;
pub mod question;
pub mod verified;

use std::sync::Arc;

pub use credential::{Credential, fingerprint};
use serde_json::Value;

use crate::path::{Path, normalise};
use crate::policy::{Auth, Rule};
use crate::reading::{Passage, Reading};
use crate::reply::{HeaderList, Problem, Reason};
use crate::{API_CLIENT_HEADER, CERTIFICATE_HEADERS, CLIENT_HEADER, Headers, NoHeaders};

pub const WRONG_PASSWORD: &str = "The user or the password is wrong.";

/// The client that sent a verified `Authorization` header.
#[derive(Debug, PartialEq)]
pub struct Bearer {
    /// The client's name, such as `jwt:<subject>` or `basic:<user>`.
    pub name: String,
    pub claims: Value,
}

impl Bearer {
    /// Names the client after the token's subject. A token without a subject counts as a client of
    /// its own, and is named after its fingerprint.
    pub fn of_token(claims: Value, fingerprint: &str) -> Self {
        let name = match claims["sub"].as_str() {
            Some(subject) => format!("jwt:{subject}"),
            None => format!("token:{fingerprint}"),
        };
        Self { name, claims }
    }
}

/// What a request that is not public must have: a valid credential, and the claims that some rules
/// ask for.
#[derive(Debug, PartialEq)]
pub struct Demand {
    /// The rules that apply, as indexes into [`Auth::rules`].
    rules: Vec<usize>,
}

/// The paths that one request has on its way through a gateway.
pub struct Targets<'a> {
    /// The path as the client sent it.
    pub outer: &'a [u8],
    /// The path after the gateway's route rewrote it.
    pub inner: &'a [u8],
    /// The path that the application gets, if the version is stripped from it.
    pub unversioned: Option<&'a [u8]>,
}

/// What a gateway requires of a request.
#[derive(Debug, PartialEq)]
pub enum Need {
    /// The path is public.
    Nothing,
    /// Only the normal form of the path is public, so the service must get that form.
    NormalPath,
    Credentials(Demand),
}

/// Decides what a request needs in order to pass. `outer` and `inner` are as in [`Targets`].
pub fn need(auth: &Auth, reading: &Reading, outer: &[u8], inner: &[u8]) -> Need {
    let rules = applicable_rules(auth, |rule| rule_applies(rule, reading));
    if rules.is_empty() {
        if is_public(auth, outer, inner) {
            return Need::Nothing;
        }
        if is_public(auth, &normalise(outer), &normalise(inner)) {
            return Need::NormalPath;
        }
    }
    Need::Credentials(Demand { rules })
}

/// Like [`need`], but looks only at the method and the paths. Returns `None` for a request that is
/// public as it was sent.
pub fn demand(auth: &Auth, method: &[u8], targets: &Targets) -> Option<Demand> {
    let read = |inner| {
        let passage = Passage {
            method,
            outer: targets.outer,
            inner,
            stripped_prefix: &auth.stripped_prefix,
            version: None,
            grpc_methods: &[],
        };
        Reading::at_gateway(&passage, &NoHeaders)
    };
    let readings = match targets.unversioned {
        Some(unversioned) => vec![read(targets.inner), read(unversioned)],
        None => vec![read(targets.inner)],
    };

    let rules = applicable_rules(auth, |rule| {
        readings.iter().any(|reading| rule_applies(rule, reading))
    });
    if rules.is_empty() && is_public(auth, targets.outer, targets.inner) {
        return None;
    }
    Some(Demand { rules })
}

fn rule_applies(rule: &Rule, reading: &Reading) -> bool {
    reading.possibly(&rule.methods, &rule.path_prefix)
}

/// Returns the indexes of the rules that `applies` accepts.
fn applicable_rules(auth: &Auth, applies: impl Fn(&Rule) -> bool) -> Vec<usize> {
    let mut indexes = Vec::new();
    for (index, rule) in auth.rules.iter().enumerate() {
        if applies(rule) {
            indexes.push(index);
        }
    }
    indexes
}

/// Whether the request needs no credentials. A route may rewrite the path, so the path that the
/// client sent is not enough: the one that the service gets must be public.
fn is_public(auth: &Auth, outer: &[u8], inner: &[u8]) -> bool {
    let inner_with_prefix = [auth.stripped_prefix.as_bytes(), inner].concat();
    let exposed_path = Path::new(&inner_with_prefix);
    let outer_path = Path::new(outer);
    let inner_path = Path::new(inner);

    auth.public_paths.iter().any(|prefix| {
        exposed_path.surely_under(prefix)
            || (outer_path.surely_under(prefix) && inner_path.surely_under(prefix))
    })
}

/// The result of looking up a request's API key.
#[derive(Clone, Copy)]
enum KeyLookup<'a> {
    /// The request has no key, or the service takes none.
    Absent,
    Unknown,
    /// The key belongs to the client with this name.
    Known(&'a str),
}

fn look_up_api_key<'a>(auth: &'a Auth, request: &impl Headers) -> KeyLookup<'a> {
    let Some(api_key) = &auth.api_key else {
        return KeyLookup::Absent;
    };
    let Some(key) = request.get(&api_key.header) else {
        return KeyLookup::Absent;
    };

    match api_key.clients.get(&fingerprint(&key)) {
        Some(client) => KeyLookup::Known(client),
        None => KeyLookup::Unknown,
    }
}

/// The result of looking up the names of a request's client certificate.
enum CertificateLookup {
    /// The gateway has verified none, or the service takes none.
    Absent,
    Unknown,
    Known(String),
}

fn look_up_certificate(auth: &Auth, request: &impl Headers) -> CertificateLookup {
    let Some(accepted) = &auth.client_certificates else {
        return CertificateLookup::Absent;
    };

    let mut lookup = CertificateLookup::Absent;
    for value in CERTIFICATE_HEADERS
        .into_iter()
        .filter_map(|name| request.get(name))
    {
        let name = String::from_utf8_lossy(&value).into_owned();
        if accepted.is_empty() || accepted.contains(&name) {
            return CertificateLookup::Known(name);
        }
        lookup = CertificateLookup::Unknown;
    }
    lookup
}

impl Demand {
    /// Checks the request's credentials, and returns the headers that tell the service who the
    /// client is. `bearer` is the result of verifying the `Authorization` header, if there is one.
    pub fn judge(
        &self,
        auth: &Auth,
        realm: &str,
        request: &impl Headers,
        bearer: Option<Result<Arc<Bearer>, String>>,
    ) -> Result<HeaderList, Problem> {
        let refuse = |detail: &str| unauthenticated(auth, realm, detail, "");
        if auth.closed {
            let detail =
                "A Secret of this route is missing. The status of the MeshService names it.";
            return Err(refuse(detail));
        }

        // One valid credential is enough, even if the request also has an invalid one.
        let api_key = look_up_api_key(auth, request);
        let certificate = look_up_certificate(auth, request);
        let (client_name, claims) = match (&bearer, api_key, certificate) {
            (Some(Ok(bearer)), ..) => (bearer.name.clone(), &bearer.claims),
            (_, KeyLookup::Known(client), _) => (format!("key:{client}"), &Value::Null),
            (.., CertificateLookup::Known(name)) => (format!("certificate:{name}"), &Value::Null),
            (Some(Err(detail)), ..) => {
                return Err(unauthenticated(auth, realm, detail, INVALID_TOKEN));
            }
            (None, KeyLookup::Unknown, _) => return Err(refuse("The API key is not known.")),
            (None, KeyLookup::Absent, CertificateLookup::Unknown) => {
                return Err(refuse(
                    "The client's certificate has none of the accepted names.",
                ));
            }
            (None, KeyLookup::Absent, CertificateLookup::Absent) => {
                return Err(refuse("The request has no credentials."));
            }
        };
        self.check_claims(auth, claims)?;

        let mut headers = HeaderList::new();
        for (claim, header) in &auth.claim_headers {
            if let Some(value) = claims::text(claims, claim) {
                headers.push((header.clone(), claims::escape(&value)));
            }
        }
        headers.push((CLIENT_HEADER.into(), claims::escape(&client_name)));
        if let KeyLookup::Known(client) = api_key {
            headers.push((API_CLIENT_HEADER.into(), claims::escape(client)));
        }
        Ok(headers)
    }

    fn check_claims(&self, auth: &Auth, claims: &Value) -> Result<(), Problem> {
        for &index in &self.rules {
            if let Some(rule) = auth.rules.get(index)
                && !claims::grants(claims, &rule.claim, &rule.any_of)
            {
                let detail = format!(
                    "The client's claim {} lacks the value that this request needs.",
                    rule.claim
                );
                return Err(Problem::new(403, Reason::Forbidden, detail));
            }
        }
        Ok(())
    }
}

/// Ends the `Bearer` challenge when the request's `Authorization` header was refused (RFC 6750).
const INVALID_TOKEN: &str = ", error=\"invalid_token\"";

/// Builds a 401 with a challenge for each kind of credential that the service takes.
/// `bearer_error` is empty or [`INVALID_TOKEN`].
fn unauthenticated(auth: &Auth, realm: &str, detail: &str, bearer_error: &str) -> Problem {
    let mut problem = Problem::new(401, Reason::Unauthenticated, detail.into());
    let mut add_challenge = |challenge: String| {
        problem.headers.push(("www-authenticate".into(), challenge));
    };

    if auth.jwt.is_some() {
        add_challenge(format!("Bearer realm=\"{realm}\"{bearer_error}"));
    }
    if auth.basic.is_some() {
        add_challenge(format!("Basic realm=\"{realm}\", charset=\"UTF-8\""));
    }
    if let Some(api_key) = &auth.api_key {
        let header = &api_key.header;
        add_challenge(format!("ApiKey realm=\"{realm}\", header=\"{header}\""));
    }
    problem
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns how many rules apply, or `None` if the request is public.
    fn rules(method: &str, outer: &str, inner: &str, unversioned: Option<&str>) -> Option<usize> {
        let rule = |path: &str| Rule {
            path_prefix: path.into(),
            methods: vec!["GET".into()],
            ..Rule::default()
        };
        let auth = Auth {
            stripped_prefix: "/shop".into(),
            public_paths: vec!["/shop/open".into(), "/own".into()],
            rules: vec![rule("/shop/admin"), rule("/shop/open/secret")],
            ..Auth::default()
        };
        let targets = Targets {
            outer: outer.as_bytes(),
            inner: inner.as_bytes(),
            unversioned: unversioned.map(str::as_bytes),
        };
        demand(&auth, method.as_bytes(), &targets).map(|demand| demand.rules.len())
    }

    #[test]
    fn no_rewrite_escapes_a_rule_or_makes_a_path_public() {
        assert_eq!(rules("GET", "/shop/open/x", "/open/x", None), None);
        assert_eq!(rules("GET", "/own/x", "/own/x", None), None);
        assert_eq!(rules("GET", "/own/x", "/x", None), Some(0));
        assert_eq!(
            rules("GET", "/shop/open/..%2Fx", "/open/..%2Fx", None),
            Some(0)
        );
        assert_eq!(rules("GET", "/elsewhere", "/admin", None), Some(1));
        assert_eq!(
            rules("GET", "/shop/v1/admin", "/v1/admin", Some("/admin")),
            Some(1)
        );
    }

    #[test]
    fn a_rule_wins_over_a_public_path_and_one_for_get_covers_head() {
        let secret = |method| rules(method, "/shop/open/secret", "/open/secret", None);
        assert_eq!(secret("GET"), Some(1));
        assert_eq!(secret("HEAD"), Some(1));
        assert_eq!(secret("POST"), None);
    }
}

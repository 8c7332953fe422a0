//! Who the client of a gateway is, and what it may do. Signatures and bcrypt are the agent's work, off Envoy's threads.

mod claims;
mod credential;
pub mod question;

use std::sync::Arc;

pub use credential::{Credential, fingerprint};
use serde_json::Value;

use crate::access::lists_method;
use crate::path::Path;
use crate::policy::{Auth, Rule};
use crate::reply::{HeaderList, Problem, Reason};
use crate::{API_CLIENT_HEADER, CLIENT_HEADER, Headers};

pub const WRONG_PASSWORD: &str = "The user or the password is wrong.";

/// The owner of a verified `Authorization` header.
#[derive(Debug, PartialEq)]
pub struct Bearer {
    /// Such as `jwt:<subject>` or `basic:<user>`.
    pub name: String,
    pub claims: Value,
}

impl Bearer {
    /// A token without a subject is a client of its own.
    pub fn of_token(claims: Value, fingerprint: &str) -> Self {
        let name = claims["sub"].as_str().map_or_else(|| format!("token:{fingerprint}"), |it| format!("jwt:{it}"));
        Self { name, claims }
    }
}

/// What a request needs in order to pass.
#[derive(Debug, PartialEq)]
pub struct Demand {
    /// Positions in [`Auth::rules`].
    rules: Vec<usize>,
}

/// The paths of one request.
pub struct Targets<'a> {
    /// As the client sent it.
    pub outer: &'a [u8],
    /// As the route rewrote it.
    pub inner: &'a [u8],
    /// As the application gets it, if that is without its version.
    pub unversioned: Option<&'a [u8]>,
}

/// `None` for a public request. A route may rewrite the path, so a rule applies if any form of it matches, and a path
/// is public only if what the service gets is.
pub fn demand(auth: &Auth, method: &[u8], targets: &Targets) -> Option<Demand> {
    let exposed = |target: &[u8]| [auth.stripped_prefix.as_bytes(), target].concat();
    let (exposed_inner, exposed_unversioned) = (exposed(targets.inner), targets.unversioned.map(exposed));
    let [outer, inner, exposed] = [targets.outer, targets.inner, &exposed_inner].map(Path::new);
    let unversioned: Vec<_> =
        targets.unversioned.into_iter().chain(exposed_unversioned.as_deref()).map(Path::new).collect();
    let applies = |rule: &Rule| {
        // Most servers answer HEAD with their handler for GET.
        (lists_method(&rule.methods, method) || (method == b"HEAD" && lists_method(&rule.methods, b"GET")))
            && [&outer, &inner, &exposed].into_iter().chain(&unversioned).any(|it| it.possibly_under(&rule.path_prefix))
    };
    let rules: Vec<_> =
        auth.rules.iter().enumerate().filter(|(_, rule)| applies(rule)).map(|(index, _)| index).collect();
    let is_public =
        |prefix: &String| exposed.surely_under(prefix) || (outer.surely_under(prefix) && inner.surely_under(prefix));
    (!rules.is_empty() || !auth.public_paths.iter().any(is_public)).then_some(Demand { rules })
}

impl Demand {
    /// `bearer` is the result for the `Authorization` header, if there is one. Returns the headers for the service.
    pub fn judge(
        &self,
        auth: &Auth,
        realm: &str,
        request: &impl Headers,
        bearer: Option<Result<Arc<Bearer>, String>>,
    ) -> Result<HeaderList, Problem> {
        let refuse = |detail: &str, token_refused| unauthenticated(auth, realm, detail, token_refused);
        if auth.closed {
            return Err(refuse("A Secret of this route is missing. The status of the MeshService names it.", false));
        }
        let key = auth.api_key.as_ref().and_then(|it| Some(it.clients.get(&fingerprint(&request.get(&it.header)?))));
        let (name, claims) = match (&bearer, key) {
            (Some(Ok(bearer)), _) => (bearer.name.clone(), &bearer.claims),
            (_, Some(Some(client))) => (format!("key:{client}"), &Value::Null),
            (Some(Err(why)), _) => return Err(refuse(why, true)),
            (None, Some(None)) => return Err(refuse("The API key is not known.", false)),
            (None, None) => return Err(refuse("The request has no credentials.", false)),
        };
        let mut rules = self.rules.iter().filter_map(|index| auth.rules.get(*index));
        if let Some(rule) = rules.find(|rule| !claims::grants(claims, &rule.claim, &rule.any_of)) {
            let detail = format!("The client's claim {} lacks the value that this request needs.", rule.claim);
            return Err(Problem::new(403, Reason::Forbidden, detail));
        }
        let claimed =
            auth.claim_headers.iter().filter_map(|(claim, header)| Some((&**header, claims::text(claims, claim)?)));
        let own = [(CLIENT_HEADER, name)].into_iter().chain(key.flatten().map(|it| (API_CLIENT_HEADER, it.clone())));
        Ok(claimed.chain(own).map(|(header, text)| (header.into(), claims::escape(&text))).collect())
    }
}

fn unauthenticated(auth: &Auth, realm: &str, detail: &str, token_refused: bool) -> Problem {
    let error = if token_refused { ", error=\"invalid_token\"" } else { "" };
    let challenges = [
        auth.jwt.as_ref().map(|_| format!("Bearer realm=\"{realm}\"{error}")),
        auth.basic.as_ref().map(|_| format!("Basic realm=\"{realm}\", charset=\"UTF-8\"")),
        auth.api_key.as_ref().map(|it| format!("ApiKey realm=\"{realm}\", header=\"{}\"", it.header)),
    ];
    let headers = challenges.into_iter().flatten().map(|challenge| ("www-authenticate".into(), challenge)).collect();
    Problem { headers, ..Problem::new(401, Reason::Unauthenticated, detail.into()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many rules apply, or `None` if the request is public.
    fn rules(method: &str, outer: &str, inner: &str, unversioned: Option<&str>) -> Option<usize> {
        let rule = |path: &str| Rule { path_prefix: path.into(), methods: vec!["GET".into()], ..Rule::default() };
        let auth = Auth {
            stripped_prefix: "/shop".into(),
            public_paths: vec!["/shop/open".into(), "/own".into()],
            rules: vec![rule("/shop/admin"), rule("/shop/open/secret")],
            ..Auth::default()
        };
        let targets =
            Targets { outer: outer.as_bytes(), inner: inner.as_bytes(), unversioned: unversioned.map(str::as_bytes) };
        demand(&auth, method.as_bytes(), &targets).map(|demand| demand.rules.len())
    }

    #[test]
    fn no_rewrite_escapes_a_rule_or_makes_a_path_public() {
        assert_eq!(rules("GET", "/shop/open/x", "/open/x", None), None);
        assert_eq!(rules("GET", "/own/x", "/own/x", None), None);
        assert_eq!(rules("GET", "/own/x", "/x", None), Some(0));
        assert_eq!(rules("GET", "/shop/open/..%2Fx", "/open/..%2Fx", None), Some(0));
        assert_eq!(rules("GET", "/elsewhere", "/admin", None), Some(1));
        assert_eq!(rules("GET", "/shop/v1/admin", "/v1/admin", Some("/admin")), Some(1));
    }

    #[test]
    fn a_rule_wins_over_a_public_path_and_one_for_get_covers_head() {
        let secret = |method| rules(method, "/shop/open/secret", "/open/secret", None);
        assert_eq!(["GET", "HEAD", "POST"].map(secret), [Some(1), Some(1), None]);
    }
}

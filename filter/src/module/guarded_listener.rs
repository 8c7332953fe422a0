//! A service's guarded listener: the internal listener of a gateway that every request from outside
//! passes on its way to that service. It applies the guards, checks the client's credentials and
//! then applies the rate limits.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use super::abi::{Exchange, Side};
use super::aggregate::AggregateRequest;
use super::cache::CacheTransaction;
use super::clock::unix_time;
use super::limits::{Admission, LimitedRequest, Limits};
use crate::auth::question::{self, Answer, Question};
use crate::auth::verified::{Verified, VerifiedCredentials};
use crate::auth::{Bearer, Credential, Demand, WRONG_PASSWORD, fingerprint};
use crate::cache::Ask;
use crate::guards::{self, ClientAddress, GuardedRequest, Verdict};
use crate::limit::Client;
use crate::policy::{self, Auth, GrpcMethod, Guards, Jwks, RouterHeaders, Versioning};
use crate::reading::{Passage, Reading};
use crate::reply::{Problem, Reason, Reply};
use crate::{CLIENT_IP_HEADER, EDGE_PATH_HEADER, Headers, PART_HEADER};
use crate::{lock, sender, version};

/// A token is verified again after this long, so that a key which the issuer has withdrawn does not
/// stay in use for as long as its tokens last.
const REVERIFY_TOKEN_SECONDS: i64 = 30;

pub struct GuardedListener {
    service: String,
    pub guards: Guards,
    pub limits: Limits,
    /// The service's own limits by address. The service never sees a failed login, so the gateway
    /// counts those for it.
    login_limits: Limits,
    stripped_prefix: String,
    grpc_methods: Vec<GrpcMethod>,
    cache: Option<policy::Cache>,
    aggregates: Vec<policy::Aggregate>,
    /// Envoy's filters behind this one turn JSON and gRPC-Web into gRPC.
    pub transcodes_to_grpc: bool,
    /// By subset. It is `None` if the service cannot be called in a single pass.
    pub router_headers: Option<BTreeMap<String, RouterHeaders>>,
    /// A new policy starts with none.
    verified: Mutex<VerifiedCredentials>,
}

/// A request as the authentication rules and the rate limits see it. It is parsed before the
/// version is taken off the path.
pub struct ParsedRequest {
    reading: Reading<'static>,
    version: Option<String>,
}

impl ParsedRequest {
    fn for_limits<'a>(&'a self, exchange: &'a Exchange) -> LimitedRequest<'a> {
        let client = Client {
            caller: None,
            ip: exchange.header(Side::Request, CLIENT_IP_HEADER),
            headers: exchange,
        };
        LimitedRequest {
            reading: &self.reading,
            version: self.version.as_deref().map(str::as_bytes),
            client,
        }
    }
}

/// What becomes of a request that the guards have not refused.
pub enum GuardOutcome {
    Passed,
    /// The request is a CORS preflight, and this is its reply.
    Preflight(Reply),
    /// The agent is verifying the credential. [`GuardedListener::on_credential_answer`] continues.
    Pending(PendingCredential),
}

/// A credential that the agent has been asked to verify.
pub struct PendingCredential {
    demand: Demand,
    fingerprint: String,
    header_bytes: usize,
    /// Set if the credential is a password, and `None` if it is a token.
    user: Option<String>,
}

impl GuardedListener {
    pub fn new(service: &str, policy: policy::Gate) -> Self {
        let stripped_prefix = match &policy.guards.auth {
            Some(auth) => auth.stripped_prefix.clone(),
            None => policy.stripped_prefix,
        };
        Self {
            service: service.into(),
            guards: policy.guards,
            limits: Limits::new(service, policy.limits),
            login_limits: Limits::new(service, policy.login_limits),
            stripped_prefix,
            grpc_methods: policy.grpc_methods,
            cache: policy.cache,
            aggregates: policy.aggregates,
            transcodes_to_grpc: policy.translates,
            router_headers: policy.single_pass,
            verified: Mutex::default(),
        }
    }

    /// Returns `None` if the service has neither authentication nor rate limits, since nothing else
    /// needs the result.
    pub fn parse_request(
        &self,
        exchange: &Exchange,
        versioning: Option<&Versioning>,
    ) -> Option<ParsedRequest> {
        if self.guards.auth.is_none() && self.limits.is_empty() {
            return None;
        }

        let target = exchange.request_target();
        let choice = match versioning {
            Some(versioning) => version::choose(versioning, target, exchange, unix_time()).ok(),
            None => None,
        };
        let passage = Passage {
            method: exchange.request_method(),
            outer: exchange.original_path(),
            inner: target,
            stripped_prefix: &self.stripped_prefix,
            version: versioning.zip(choice.as_ref()),
            grpc_methods: &self.grpc_methods,
        };
        let chosen_version = match passage.version {
            Some((versioning, choice)) => versioning.versions.get(choice.index),
            None => None,
        };

        Some(ParsedRequest {
            reading: Reading::at_gateway(&passage, exchange),
            version: chosen_version.map(|version| version.name.clone()),
        })
    }

    pub fn apply_guards(
        &self,
        exchange: &mut Exchange,
        request: Option<&ParsedRequest>,
    ) -> Result<GuardOutcome, Problem> {
        let reading = request.map(|request| &request.reading);
        let verdict =
            guards::check(&self.guards, exchange, reading).map_err(|refusal| refusal.problem)?;

        match verdict {
            Verdict::Preflight(reply) => Ok(GuardOutcome::Preflight(reply)),
            Verdict::NoAuthentication | Verdict::Public => Ok(GuardOutcome::Passed),
            Verdict::PublicIfNormalised(target) => {
                exchange.set_header(Side::Request, ":path", &target);
                Ok(GuardOutcome::Passed)
            }
            Verdict::NeedsCredentials { auth, demand } => {
                // An address that has used up a limit is refused before its credentials are
                // checked. Otherwise a right guess would still stand out among the refusals.
                if let Some(request) = request {
                    for limits in [&self.limits, &self.login_limits] {
                        limits.refuse_exhausted_address(&request.for_limits(exchange))?;
                    }
                }
                self.authenticate(exchange, auth, demand)
            }
        }
    }

    pub fn count_failed_login(
        &self,
        exchange: &Exchange,
        request: &ParsedRequest,
    ) -> Result<Admission, Problem> {
        self.login_limits.admit(&request.for_limits(exchange))?;
        self.limits.admit_by_address(&request.for_limits(exchange))
    }

    /// Decides at once if it can, and otherwise asks the agent to verify the credential.
    fn authenticate(
        &self,
        exchange: &mut Exchange,
        auth: &Auth,
        demand: Demand,
    ) -> Result<GuardOutcome, Problem> {
        let header = match exchange.get("authorization") {
            Some(header) if !auth.closed => header,
            _ => return self.authorise(exchange, &demand, None),
        };

        let fingerprint = fingerprint(&header);
        let verified = lock(&self.verified).find(&fingerprint, unix_time());
        if let Some(bearer) = verified {
            return self.authorise(exchange, &demand, Some(Ok(bearer)));
        }

        let Some((question, user)) = question_for_agent(auth, &header) else {
            return self.authorise(exchange, &demand, None);
        };
        let pending = PendingCredential {
            demand,
            fingerprint,
            header_bytes: header.len(),
            user,
        };
        if exchange.ask_agent(question::PATH, &question, question::TIMEOUT_MS) {
            Ok(GuardOutcome::Pending(pending))
        } else {
            self.on_credential_answer(exchange, pending, &[])
        }
    }

    /// Any `body` that is not an [`Answer`] means that the agent did not answer in time.
    pub fn on_credential_answer(
        &self,
        exchange: &mut Exchange,
        pending: PendingCredential,
        body: &[u8],
    ) -> Result<GuardOutcome, Problem> {
        let PendingCredential {
            demand,
            fingerprint,
            header_bytes,
            user,
        } = pending;
        let answer = serde_json::from_slice(body).unwrap_or_else(|_| {
            Answer::Unavailable("The credentials could not be checked in time.".into())
        });

        let remember = |bearer: Bearer, valid_until: i64| {
            let bearer = Arc::new(bearer);
            let entry = Verified {
                bearer: bearer.clone(),
                valid_until,
                header_bytes,
            };
            lock(&self.verified).add(fingerprint.clone(), entry);
            bearer
        };

        let bearer = match (answer, user) {
            (Answer::Valid(claims), None) => {
                let mut valid_until = claims["exp"].as_i64().unwrap_or(0);
                if !self.has_keys_in_policy() {
                    valid_until = valid_until.min(unix_time() + REVERIFY_TOKEN_SECONDS);
                }
                Ok(remember(
                    Bearer::of_token(claims, &fingerprint),
                    valid_until,
                ))
            }
            // An unknown user's password was checked against another user's hash.
            (Answer::Valid(claims), Some(user)) if self.knows_user(&user) => {
                let name = format!("basic:{user}");
                let bearer = Bearer { name, claims };
                Ok(remember(bearer, i64::MAX))
            }
            (Answer::Invalid(why), None) => Err(why),
            (Answer::Valid(_) | Answer::Invalid(_), Some(_)) => Err(WRONG_PASSWORD.into()),
            (Answer::Unavailable(why), _) => {
                // An API key may still admit the request.
                return self
                    .authorise(exchange, &demand, None)
                    .map_err(|_| Problem::new(503, Reason::AuthUnavailable, why).retry_after(0));
            }
        };
        self.authorise(exchange, &demand, Some(bearer))
    }

    fn knows_user(&self, user: &str) -> bool {
        let Some(auth) = &self.guards.auth else {
            return false;
        };
        auth.basic
            .as_ref()
            .is_some_and(|users| users.contains_key(user))
    }

    /// Such keys can be withdrawn only by a new policy.
    fn has_keys_in_policy(&self) -> bool {
        let jwt = self.guards.auth.as_ref().and_then(|auth| auth.jwt.as_ref());
        jwt.is_some_and(|jwt| matches!(jwt.keys, Jwks::Inline(_)))
    }

    /// Checks that the client meets the demand, and sets the headers that describe it to the
    /// service. `bearer` is the result of verifying the `Authorization` header, if that was done.
    fn authorise(
        &self,
        exchange: &mut Exchange,
        demand: &Demand,
        bearer: Option<Result<Arc<Bearer>, String>>,
    ) -> Result<GuardOutcome, Problem> {
        if let Some(auth) = &self.guards.auth {
            let client_headers = demand.judge(auth, &self.service, exchange, bearer)?;
            for (name, value) in client_headers {
                exchange.set_header(Side::Request, &name, value.as_bytes());
            }
        }
        Ok(GuardOutcome::Passed)
    }

    pub fn find_aggregate(&self, exchange: &Exchange) -> Option<AggregateRequest> {
        let may_be_aggregate = !self.aggregates.is_empty()
            && matches!(exchange.request_method(), b"GET" | b"HEAD")
            && !exchange.has_request_header(PART_HEADER);
        if !may_be_aggregate {
            return None;
        }
        AggregateRequest::find(&self.aggregates, exchange.original_path())
    }

    /// Returns `None` if the service has no cache. The version must have been chosen by now.
    /// `cluster_prefix` keeps the responses of the service's ports apart.
    pub fn begin_caching(
        &self,
        exchange: &Exchange,
        cluster_prefix: &str,
        has_no_body: bool,
    ) -> Option<CacheTransaction> {
        let policy = self.cache?;

        let path = exchange.original_path();
        let mut request = Ask::new(cluster_prefix, path, self.api_key_header(), exchange);
        request.has_credential |= exchange
            .header_lines(Side::Request)
            .any(|(name, _)| sender::names_credential(name));

        let meter = self.limits.meter.clone();
        Some(CacheTransaction::new(
            policy,
            meter,
            request,
            exchange,
            has_no_body,
        ))
    }

    fn api_key_header(&self) -> Option<&str> {
        let api_key = self.guards.auth.as_ref()?.api_key.as_ref()?;
        Some(&api_key.header)
    }

    /// Also removes the header that holds the path as the client sent it, so any step that needs
    /// that path must come before this one.
    pub fn apply_limits(
        &self,
        exchange: &mut Exchange,
        request: Option<&ParsedRequest>,
    ) -> Result<Admission, Problem> {
        exchange.remove_header(Side::Request, EDGE_PATH_HEADER);
        exchange.remove_header(Side::Request, PART_HEADER);

        match request {
            Some(request) => self.limits.admit(&request.for_limits(exchange)),
            None => Ok(Admission::Granted(Vec::new())),
        }
    }
}

/// Returns what to ask the agent about an `Authorization` header and, for a password, the user's
/// name. Returns `None` if the service does not accept that kind of credential.
fn question_for_agent(auth: &Auth, header: &[u8]) -> Option<(Question, Option<String>)> {
    match Credential::parse(header)? {
        Credential::Token(token) => {
            let jwt = auth.jwt.clone()?;
            Some((Question::Token { token, jwt }, None))
        }
        Credential::Password { user, password } => {
            let hashes = auth.basic.as_ref()?;
            // An unknown user gets another user's hash, so that the check takes just as long.
            let hash = hashes.get(&user).or(hashes.values().next());
            let hash = hash.cloned().unwrap_or_default();
            Some((Question::Password { password, hash }, Some(user)))
        }
    }
}

impl GuardedRequest for Exchange {
    fn remove_headers(&mut self, is_unwanted: impl Fn(&[u8]) -> bool) {
        self.remove_headers_where(Side::Request, is_unwanted);
    }

    fn client_address(&self) -> ClientAddress<'_> {
        match self.header(Side::Request, CLIENT_IP_HEADER) {
            Some(address) => ClientAddress::Known(address),
            None => ClientAddress::Unknown,
        }
    }

    fn method(&self) -> &[u8] {
        self.request_method()
    }

    fn content_length(&self) -> Option<u64> {
        self.number(Side::Request, "content-length")
    }

    /// The mirrored copy of a request to a plain Service has no [`EDGE_PATH_HEADER`], so `:path` is
    /// the only path that is known for it.
    fn original_path(&self) -> &[u8] {
        self.header(Side::Request, EDGE_PATH_HEADER)
            .unwrap_or(self.request_target())
    }

    fn rewritten_target(&self) -> &[u8] {
        self.request_target()
    }
}

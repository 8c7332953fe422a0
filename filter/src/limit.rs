//! Applies a service's rate limits to one request.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt::Write;
use std::hash::{BuildHasher, Hasher, RandomState};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard};

use sha2::{Digest as _, Sha256};

use crate::bucket::{self, Buckets, Digest, Few, Level};
use crate::global::{Answer, LoanAnswer, LoanQuestion, Question};
use crate::path::Path;
use crate::policy::{Key, Limit, OnStoreFailure};
use crate::reading::Reading;
use crate::reply::{HeaderList, Problem, Reason, whole_seconds};
use crate::{Headers, VERSION_HEADER};

/// A limit with its buckets, which all of Envoy's worker threads share.
pub struct Limiter {
    pub limit: Limit,
    pub buckets: Arc<Mutex<Buckets>>,
}

impl Limiter {
    /// Locks the buckets. To avoid a deadlock, code that holds several of these locks must take
    /// them in the order of the limits' names.
    pub fn lock(&self) -> MutexGuard<'_, Buckets> {
        crate::lock(&self.buckets)
    }
}

/// What is needed to find the limits that match a request, and its bucket in each.
pub struct Request<'a, H> {
    pub caller: Option<&'a str>,
    pub client_ip: Option<&'a [u8]>,
    pub method: &'a [u8],
    pub path: &'a Path<'a>,
    pub headers: &'a H,
}

/// The parts of a request that a limit can count by.
pub struct Client<'a, H> {
    pub caller: Option<&'a str>,
    pub ip: Option<&'a [u8]>,
    pub headers: &'a H,
}

/// What the matching limits decide about one request.
///
/// The local limits decide first, so that a flood of requests never reaches the store of the global
/// limits.
pub struct Decision {
    claims: Few<Claim>,
    store_failed: bool,
}

/// A request's claim to a token from one limit.
struct Claim {
    limiter: Arc<Limiter>,
    key: Digest,
    /// For a global limit, this is `None` until a loan has paid or the operator has answered.
    level: Option<Level>,
    source: Source,
}

/// Where a claim's token comes from.
#[derive(Clone, Copy, PartialEq)]
enum Source {
    /// This proxy's own bucket.
    Local,
    /// The tokens that this proxy has borrowed from a global bucket.
    Loan,
    /// The store of the global limits.
    Store,
    /// The same, and the question also asks for a loan.
    StoreWithLoan,
}

impl Claim {
    fn limit(&self) -> &Limit {
        &self.limiter.limit
    }

    fn is_local(&self) -> bool {
        self.source == Source::Local
    }

    fn needs_store(&self) -> bool {
        matches!(self.source, Source::Store | Source::StoreWithLoan)
    }

    /// Returns how long the client has to wait, if this limit is enforced and has no token left.
    fn wait_ns(&self) -> Option<u64> {
        match self.level {
            Some(level) if level.exhausted && !self.limit().shadow => Some(level.reset_ns),
            _ => None,
        }
    }

    /// Whether this limit refuses requests while the store of the global limits is failing.
    fn fails_closed(&self) -> bool {
        let limit = self.limit();
        self.needs_store() && !limit.shadow && limit.global == Some(OnStoreFailure::Deny)
    }
}

/// A limit that refuses a request.
struct Refusal<'a> {
    limit_name: &'a str,
    /// The time until the limit has a token again. It is `None` if the limit is not used up, but
    /// refuses because its store failed.
    wait_ns: Option<u64>,
}

impl Decision {
    /// Takes a token from every local limit that matches the request, or from none of them.
    /// `limiters` must be sorted by name.
    pub fn begin(limiters: &[Arc<Limiter>], request: &Request<impl Headers>, now: u64) -> Self {
        let client = Client {
            caller: request.caller,
            ip: request.client_ip,
            headers: request.headers,
        };
        let matching = limiters
            .iter()
            .filter(|limiter| matches(&limiter.limit, request));
        Self::among(matching, &client, now)
    }

    /// Like [`Decision::begin`], for limits that are already known to match.
    pub fn among<'a>(
        limiters: impl Iterator<Item = &'a Arc<Limiter>>,
        client: &Client<impl Headers>,
        now: u64,
    ) -> Self {
        let mut claims = Few::new();
        for limiter in limiters {
            let key = bucket_key(&limiter.limit, client);
            let mut source = Source::Local;
            if limiter.limit.global.is_some() {
                limiter.lock().borrowed.count_request(key, now);
                source = Source::Store;
            }
            claims.push(Claim {
                limiter: limiter.clone(),
                key,
                level: None,
                source,
            });
        }

        // `take_all` takes each lock as it advances this iterator, and holds all until it returns.
        let locked_claims = claims
            .iter()
            .filter(|claim| claim.is_local())
            .map(|claim| (claim.limit(), claim.key, claim.limiter.lock()));
        let levels = bucket::take_all(locked_claims, now);

        let local_claims = claims.iter_mut().filter(|claim| claim.is_local());
        for (claim, level) in local_claims.zip(&levels) {
            claim.level = Some(*level);
        }

        let mut decision = Self {
            claims,
            store_failed: false,
        };
        decision.pay_from_loans(now);
        decision
    }

    /// Takes the tokens of global limits from this proxy's loans, as far as it has any.
    pub fn pay_from_loans(&mut self, now: u64) {
        if !self.needs_store() {
            return;
        }
        for claim in self.claims.iter_mut().filter(|claim| claim.needs_store()) {
            let rate = claim.limit().rate;
            claim.level = claim.limiter.lock().borrowed.take(claim.key, rate, now);
            if claim.level.is_some() {
                claim.source = Source::Loan;
            }
        }
    }

    /// Whether the operator has to be asked. It is not if the request is already refused.
    pub fn needs_store(&self) -> bool {
        self.claims.iter().any(Claim::needs_store) && self.refusal().is_none()
    }

    /// Decides without taking a token. The request is refused if an enforced local limit has no
    /// token left for the client.
    pub fn peek<'a>(
        limiters: impl Iterator<Item = &'a Arc<Limiter>>,
        client: &Client<impl Headers>,
        now: u64,
    ) -> Self {
        let mut claims = Few::new();
        for limiter in limiters {
            let limit = &limiter.limit;
            if limit.global.is_some() || limit.shadow {
                continue;
            }

            let key = bucket_key(limit, client);
            let level = limiter.lock().level(key, limit.rate, now);
            if level.exhausted {
                claims.push(Claim {
                    limiter: limiter.clone(),
                    key,
                    level: Some(level),
                    source: Source::Local,
                });
            }
        }
        Self {
            claims,
            store_failed: false,
        }
    }

    pub fn store_failed(&self) -> bool {
        self.store_failed
    }

    /// Returns the keys that the operator has to be asked about, by the name of the limit. There
    /// are none if the request is already refused.
    pub fn global_keys(&self) -> BTreeMap<String, Digest> {
        let mut keys = BTreeMap::new();
        for claim in &self.claims {
            if claim.needs_store() && self.refusal().is_none() {
                keys.insert(claim.limit().name.clone(), claim.key);
            }
        }
        keys
    }

    /// What to ask the operator. It includes a loan from each bucket that this proxy uses often.
    pub fn question(&mut self, service: &str, now: u64) -> LoanQuestion {
        static BORROWER: LazyLock<u64> = LazyLock::new(|| RandomState::new().hash_one(()));

        let mut wanted = BTreeMap::new();
        for claim in self.claims.iter_mut().filter(|claim| claim.needs_store()) {
            let rate = claim.limit().rate;
            if let Some(tokens) = claim.limiter.lock().borrowed.ask(claim.key, rate, now) {
                wanted.insert(claim.limit().name.clone(), tokens);
                claim.source = Source::StoreWithLoan;
            }
        }

        let question = Question {
            service: service.into(),
            keys: self.global_keys(),
        };
        LoanQuestion {
            question,
            borrower: *BORROWER,
            wanted,
        }
    }

    /// Like [`Self::hear`], for the answer to [`Self::question`].
    pub fn hear_loans(&mut self, answer: LoanAnswer, now: u64) {
        for claim in &self.claims {
            if claim.source != Source::StoreWithLoan {
                continue;
            }
            let Limit { name, rate, .. } = claim.limit();
            let grant = answer.as_ref().and_then(|grants| grants.get(name));
            let level = grant.map(|grant| grant.level);
            let tokens = grant.map_or(0, |grant| grant.lent);

            let borrowed = &mut claim.limiter.lock().borrowed;
            borrowed.receive(claim.key, *rate, level, tokens);
        }

        let levels = answer.map(|grants| {
            let grants = grants.into_iter();
            grants.map(|(name, grant)| (name, grant.level)).collect()
        });
        self.hear(&levels, now);
    }

    /// Applies the operator's answer about the global limits. If the request is refused as a
    /// result, the local limits and the loans get their tokens back.
    pub fn hear(&mut self, answer: &Answer, now: u64) {
        self.store_failed = answer.is_none();
        for claim in &mut self.claims {
            if !claim.needs_store() {
                continue;
            }
            claim.level = match answer {
                Some(levels) => levels.get(&claim.limit().name).copied(),
                None => None,
            };
        }

        if self.refusal().is_some() {
            self.give_back_tokens(now);
        }
    }

    /// Returns the tokens that this proxy has taken for a request that is refused after all.
    fn give_back_tokens(&mut self, now: u64) {
        for claim in &mut self.claims {
            let had_token = claim.level.is_some_and(|level| !level.exhausted);
            if !had_token {
                continue;
            }

            let rate = claim.limit().rate;
            let level = match claim.source {
                Source::Local => Some(claim.limiter.lock().give_back(claim.key, rate, now)),
                Source::Loan => claim.limiter.lock().borrowed.give_back(claim.key, now),
                Source::Store | Source::StoreWithLoan => None,
            };
            claim.level = level.or(claim.level);
        }
    }

    /// Returns each limit's name with the outcome to count in its metrics. A limit counts nothing
    /// for a request that only other limits refused.
    pub fn outcomes(&self) -> impl Iterator<Item = (&str, &'static str)> {
        let admitted = self.refusal().is_none();
        self.claims.iter().filter_map(move |claim| {
            let outcome = match claim.level {
                None if self.store_failed => "store-failed",
                Some(level) if level.exhausted && claim.limit().shadow => "shadowed",
                Some(level) if level.exhausted => "refused",
                Some(_) if admitted => "allowed",
                _ => return None,
            };
            Some((claim.limit().name.as_str(), outcome))
        })
    }

    /// Returns the headers that the response must carry, or the problem if the request is refused.
    pub fn conclude(&self) -> Result<HeaderList, Problem> {
        let Some(refusal) = self.refusal() else {
            return Ok(self.rate_limit_headers());
        };

        let name = refusal.limit_name;
        let mut problem = match refusal.wait_ns {
            Some(wait_ns) => {
                let detail = format!("The rate limit {name} is used up.");
                Problem::new(429, Reason::RateLimited, detail).retry_after(wait_ns)
            }
            None => {
                let detail = format!("The store of the rate limit {name} does not answer.");
                Problem::new(503, Reason::RateLimitUnavailable, detail).retry_after(0)
            }
        };
        problem.headers = [self.rate_limit_headers(), problem.headers].concat();
        Err(problem)
    }

    /// Returns the limit that refuses the request. If several do, it is the one with the longest
    /// wait, and a limit that is used up comes before one whose store failed.
    fn refusal(&self) -> Option<Refusal<'_>> {
        let refuses = |claim: &&Claim| {
            claim.wait_ns().is_some() || (self.store_failed && claim.fails_closed())
        };
        let refusing = self.claims.iter().filter(refuses);
        let longest = refusing.max_by_key(|claim| claim.wait_ns())?;

        Some(Refusal {
            limit_name: &longest.limit().name,
            wait_ns: longest.wait_ns(),
        })
    }

    /// Builds the `RateLimit-Policy` and `RateLimit` headers. Clients that heed them slow down, so
    /// shadow limits are left out.
    fn rate_limit_headers(&self) -> HeaderList {
        let capacity = 64 * self.claims.len();
        let mut policies = String::with_capacity(capacity);
        let mut levels = String::with_capacity(capacity);

        for claim in &self.claims {
            let limit = claim.limit();
            if let Some(level) = claim.level
                && !limit.shadow
            {
                append_policy(&mut policies, limit);
                append_level(&mut levels, limit, level);
            }
        }

        if levels.is_empty() {
            return Vec::new();
        }
        vec![
            ("ratelimit-policy".into(), policies),
            ("ratelimit".into(), levels),
        ]
    }
}

/// Appends a limit's item to the value of a `RateLimit-Policy` header.
fn append_policy(header: &mut String, limit: &Limit) {
    let Limit { name, rate, .. } = limit;

    // The header's window is in whole seconds. Any other period is rounded up, and the quota is
    // scaled to match.
    let window = whole_seconds(rate.period_ns);
    let window_ns = u128::from(window) * 1_000_000_000;
    let quota = u128::from(rate.requests) * window_ns / u128::from(rate.period_ns.max(1));

    let comma = if header.is_empty() { "" } else { ", " };
    let _ = write!(header, "{comma}\"{name}\";q={quota};w={window}");
}

/// Appends a limit's item to the value of a `RateLimit` header.
fn append_level(header: &mut String, limit: &Limit, level: Level) {
    let name = &limit.name;
    let remaining = level.remaining;
    let reset = whole_seconds(level.reset_ns);

    let comma = if header.is_empty() { "" } else { ", " };
    let _ = write!(header, "{comma}\"{name}\";r={remaining};t={reset}");
}

/// Like [`applies`], but goes only by the request's own method and path, without any overrides.
pub fn matches(limit: &Limit, request: &Request<impl Headers>) -> bool {
    let version = request.headers.get(VERSION_HEADER);
    let reading = Reading::of_method_and_path(request.method, request.path.clone());
    applies(limit, &reading, version.as_deref(), request.headers)
}

/// Whether a request counts against the limit. `version` is the one that was chosen for it.
pub fn applies(
    limit: &Limit,
    reading: &Reading,
    version: Option<&[u8]>,
    headers: &impl Headers,
) -> bool {
    if !reading.possibly(&limit.methods, &limit.path_prefix) {
        return false;
    }
    if let Some(wanted) = &limit.version
        && version != Some(wanted.as_bytes())
    {
        return false;
    }
    limit
        .headers
        .iter()
        .all(|(name, value)| may_have_header(headers, name, value.as_bytes()))
}

/// Whether some application may see this value in the header. CGI-style servers read `_` in a name
/// as `-`, so that spelling counts too.
fn may_have_header(headers: &impl Headers, name: &str, value: &[u8]) -> bool {
    has_value(headers, name, value) || has_value(headers, &name.replace('-', "_"), value)
}

/// Whether the value is the header's whole first line, or any element of its comma-separated list.
/// A header that was sent twice is such a list.
fn has_value(headers: &impl Headers, name: &str, value: &[u8]) -> bool {
    let lines = headers.get(name).unwrap_or_default();
    let has_element = lines
        .split(|byte| *byte == b',')
        .any(|element| element.trim_ascii() == value);
    has_element || headers.first_line(name).is_some_and(|line| *line == *value)
}

/// Returns the key of the client's bucket. It has 128 bits, so that no client can find a value
/// that lands in another client's bucket.
fn bucket_key(limit: &Limit, client: &Client<impl Headers>) -> Digest {
    let counted_by = match &limit.key {
        Key::None => None,
        Key::Caller => client.caller.map(|id| Cow::from(id.as_bytes())),
        Key::ClientIp => client.ip.map(Cow::from),
        // A second line, or another spelling of the name, must not earn a client a new bucket.
        Key::Header(name) => client
            .headers
            .first_line(name)
            .or_else(|| client.headers.first_line(&name.replace('-', "_"))),
    };

    let value = counted_by.as_deref().unwrap_or_default();
    if value.is_empty() {
        // All requests without a value share one bucket.
        [0, 0]
    } else if limit.global.is_none() {
        local_digest(value)
    } else {
        global_digest(value)
    }
}

/// Hashes with a seed that only this process knows, which is faster than SHA-256.
fn local_digest(value: &[u8]) -> Digest {
    static SEED: LazyLock<RandomState> = LazyLock::new(Default::default);

    let mut hasher = SEED.build_hasher();
    hasher.write(value);
    let first_half = hasher.finish();

    hasher.write_u8(0);
    let second_half = hasher.finish();
    [first_half, second_half]
}

/// Returns the first 128 bits of the SHA-256 digest. All replicas must get the same key for a
/// global limit, and they cannot share a secret seed.
fn global_digest(value: &[u8]) -> Digest {
    let sha256 = Sha256::digest(value);
    let head = match sha256.first_chunk() {
        Some(bytes) => u128::from_be_bytes(*bytes),
        None => 0,
    };
    [(head >> 64) as u64, head as u64]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::Rate;

    fn limiter(name: &str, requests: u32, rest: Limit) -> Arc<Limiter> {
        let rate = Rate {
            requests,
            period_ns: 60_000_000_000,
            burst: requests,
        };
        let limit = Limit {
            name: name.into(),
            rate,
            ..rest
        };
        Arc::new(Limiter {
            limit,
            buckets: Arc::default(),
        })
    }

    fn each_tenant() -> Limit {
        Limit {
            key: Key::Header("x-tenant".into()),
            ..Limit::default()
        }
    }

    fn begin(limiters: &[Arc<Limiter>], tenant: &str) -> Decision {
        let request = Request {
            caller: None,
            client_ip: None,
            method: b"GET",
            path: &Path::new(b"/"),
            headers: &[("x-tenant", tenant)],
        };
        Decision::begin(limiters, &request, 0)
    }

    fn is_admitted(limiters: &[Arc<Limiter>], tenant: &str) -> bool {
        begin(limiters, tenant).conclude().is_ok()
    }

    #[test]
    fn a_refused_request_uses_up_no_limit() {
        let limiters = [
            limiter("all", 2, Limit::default()),
            limiter("each", 1, each_tenant()),
        ];

        assert!(is_admitted(&limiters, "a"));
        assert!(!is_admitted(&limiters, "a"));
        assert!(is_admitted(&limiters, "b"));
        assert!(!is_admitted(&limiters, "c"));
    }

    #[test]
    fn the_headers_state_the_quota_and_what_is_left() {
        let limiters = [limiter("a", 100, Limit::default())];
        for _ in 0..49 {
            assert!(is_admitted(&limiters, ""));
        }

        let headers = begin(&limiters, "").conclude().unwrap();
        assert_eq!(headers[0].1, "\"a\";q=100;w=60");
        assert_eq!(headers[1].1, "\"a\";r=50;t=30");
    }

    /// Redis keys contain this digest, so the way in which it is computed must never change.
    #[test]
    fn a_global_key_is_the_head_of_its_sha_256() {
        let global = Limit {
            global: Some(OnStoreFailure::Allow),
            ..each_tenant()
        };
        let limiters = [limiter("a", 1, global)];
        assert_eq!(
            begin(&limiters, "abc").global_keys()["a"],
            [0xba7816bf8f01cfea, 0x414140de5dae2223]
        );
    }

    #[test]
    fn threads_together_get_exactly_the_burst() {
        let limiters = [
            limiter("a", 1000, Limit::default()),
            limiter("b", 5000, Limit::default()),
        ];
        assert_eq!(crate::count_in_threads(|| is_admitted(&limiters, "")), 1000);
    }
}

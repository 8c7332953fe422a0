//! Applies a service's rate limits to one request.

use std::borrow::Cow;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use crate::access::lists_method;
use crate::bucket::{Bucket, Buckets};
use crate::path::Path;
use crate::policy::{Key, Limit};
use crate::reply::{HeaderList, Problem, Reason, whole_seconds};
use crate::{Headers, VERSION_HEADER};

/// A limit with its buckets, which all workers share.
pub struct Limiter {
    pub limit: Limit,
    pub buckets: Arc<Mutex<Buckets>>,
}

pub struct Request<'a, H> {
    pub caller: Option<&'a str>,
    pub method: &'a [u8],
    pub path: &'a Path<'a>,
    pub headers: &'a H,
}

/// Takes a token from every matching limit or from none, and returns the headers that say so.
///
/// `limiters` must be sorted by name, since their locks are held together.
pub fn admit(limiters: &[Limiter], request: &Request<impl Headers>, now: u64) -> Result<HeaderList, Problem> {
    let mut matching: Vec<_> = limiters
        .iter()
        .filter(|limiter| matches(&limiter.limit, request))
        .map(|Limiter { limit, buckets }| {
            (limit, digest(&limit.key, request), buckets.lock().unwrap_or_else(PoisonError::into_inner))
        })
        .collect();
    let mut levels: Vec<_> =
        matching.iter().map(|(limit, key, buckets)| (*limit, buckets.peek(*key, limit.rate, now))).collect();
    let refusal = levels
        .iter()
        .filter(|(limit, bucket)| bucket.remaining(limit.rate) == 0)
        .map(|(limit, bucket)| (bucket.reset_in(limit.rate), &limit.name))
        .max();
    if refusal.is_none() {
        for ((limit, key, buckets), (_, level)) in matching.iter_mut().zip(&mut levels) {
            *level = buckets.take(*key, limit.rate, now);
        }
    }
    drop(matching);

    let headers = describe(&levels);
    let Some((wait, name)) = refusal else { return Ok(headers) };
    let problem = Problem::new(429, Reason::RateLimited, format!("The rate limit {name} is used up."));
    Err(Problem { headers, ..problem }.retry_after(wait))
}

fn matches(limit: &Limit, request: &Request<impl Headers>) -> bool {
    let has = |name: &str, value: &str| request.headers.get(name).is_some_and(|found| *found == *value.as_bytes());
    lists_method(&limit.methods, request.method)
        && request.path.possibly_under(&limit.path_prefix)
        && limit.version.as_ref().is_none_or(|version| has(VERSION_HEADER, version))
        && limit.headers.iter().all(|(name, value)| has(name, value))
}

/// 128 bits under a secret seed: a key of any length takes the same room, and nobody can aim at another's bucket.
fn digest(key: &Key, request: &Request<impl Headers>) -> [u64; 2] {
    static SEEDS: LazyLock<[RandomState; 2]> = LazyLock::new(Default::default);
    let value = match key {
        Key::None => None,
        Key::Caller => request.caller.map(|id| Cow::from(id.as_bytes())),
        Key::Header(name) => request.headers.get(name),
    };
    SEEDS.each_ref().map(|seed| seed.hash_one(value.as_deref().unwrap_or_default()))
}

fn describe(levels: &[(&Limit, Bucket)]) -> HeaderList {
    if levels.is_empty() {
        return Vec::new();
    }
    let policy = |(Limit { name, rate, .. }, _): &(&Limit, Bucket)| {
        // The header counts in whole seconds, so another period is scaled up to the next one.
        let window = whole_seconds(rate.period_ns);
        let quota = u128::from(rate.requests) * u128::from(window) * 1_000_000_000 / u128::from(rate.period_ns.max(1));
        format!("\"{name}\";q={quota};w={window}")
    };
    let level = |(Limit { name, rate, .. }, bucket): &(&Limit, Bucket)| {
        format!("\"{name}\";r={};t={}", bucket.remaining(*rate), whole_seconds(bucket.reset_in(*rate)))
    };
    vec![
        ("ratelimit-policy".into(), levels.iter().map(policy).collect::<Vec<_>>().join(", ")),
        ("ratelimit".into(), levels.iter().map(level).collect::<Vec<_>>().join(", ")),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::Rate;

    fn limiter(name: &str, requests: u32, key: Key) -> Limiter {
        let limit = Limit {
            name: name.into(),
            rate: Rate { requests, period_ns: 60_000_000_000, burst: requests },
            key,
            version: None,
            methods: Vec::new(),
            path_prefix: String::new(),
            headers: Default::default(),
        };
        Limiter { limit, buckets: Arc::default() }
    }

    fn send(limiters: &[Limiter], tenant: &str) -> Result<HeaderList, Problem> {
        let headers = [("x-tenant", tenant)];
        admit(limiters, &Request { caller: None, method: b"GET", path: &Path::new(b"/"), headers: &headers }, 0)
    }

    #[test]
    fn a_refused_request_uses_up_no_limit() {
        let limiters = [limiter("all", 2, Key::None), limiter("each", 1, Key::Header("x-tenant".into()))];
        assert!(send(&limiters, "a").is_ok());
        assert!(send(&limiters, "a").is_err());
        assert!(send(&limiters, "b").is_ok());
        assert!(send(&limiters, "c").is_err());
    }

    #[test]
    fn the_headers_state_the_quota_and_what_is_left() {
        let limiters = [limiter("a", 100, Key::None)];
        (1..50).for_each(|_| assert!(send(&limiters, "").is_ok()));
        let headers = send(&limiters, "").unwrap();
        assert_eq!(headers[0].1, "\"a\";q=100;w=60");
        assert_eq!(headers[1].1, "\"a\";r=50;t=30");
    }

    #[test]
    fn threads_together_get_exactly_the_burst() {
        let limiters = [limiter("a", 1000, Key::None), limiter("b", 5000, Key::None)];
        let admitted: usize = std::thread::scope(|scope| {
            let run = || (0..500).filter(|_| send(&limiters, "").is_ok()).count();
            [(); 4].map(|()| scope.spawn(run)).into_iter().map(|thread| thread.join().unwrap()).sum()
        });
        assert_eq!(admitted, 1000);
    }
}

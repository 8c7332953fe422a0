//! Runs scripts in Redis, and keeps token buckets there, which outlive the operator.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use bowline_filter::bucket::{Digest, Level};
use bowline_filter::global::{Grant, LoanQuestion};
use bowline_filter::limit::Limiter;
use bowline_filter::{loan, lock};
use redis::{ErrorKind, FromRedisValue, RedisError, Script, ScriptInvocation};

use super::STORE_DEADLINE;
use super::redis_connection::{Connection, Settings};
use crate::util::reconnecting::Reconnecting;

/// The shortest time between two warnings about refused commands.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

pub struct Redis {
    limits_connection: Reconnecting<Connection>,
    /// Idempotency keys have their own connection, so that no rate limit has to wait behind a
    /// large stored response.
    keys_connection: Reconnecting<Connection>,
    /// When a refused command was last logged.
    last_warning: Mutex<Option<Instant>>,
    take_all_script: Script,
}

impl Redis {
    /// Returns `None` if `--redis` is not set. Invalid settings are an error, but Redis does not
    /// have to be reachable yet.
    pub fn new(settings: &Settings) -> Result<Option<Self>> {
        if !settings.is_set() {
            return Ok(None);
        }
        // This connector is built only to check the settings.
        settings.connector()?;

        let settings = settings.clone();
        let open = move || {
            let connector = settings.connector();
            async move { connector?.connect().await }
        };
        Ok(Some(Self {
            limits_connection: Reconnecting::new("Redis", STORE_DEADLINE, open.clone()).opened(),
            keys_connection: Reconnecting::new("Redis", STORE_DEADLINE, open),
            last_warning: Mutex::default(),
            take_all_script: Script::new(include_str!("take_all.lua")),
        }))
    }

    /// Runs a script on the connection for idempotency keys.
    pub async fn invoke<T: FromRedisValue>(
        &self,
        call: &ScriptInvocation<'_>,
        deadline: Duration,
    ) -> Result<T> {
        self.invoke_on(&self.keys_connection, call, deadline).await
    }

    async fn invoke_on<T: FromRedisValue>(
        &self,
        connection: &Reconnecting<Connection>,
        call: &ScriptInvocation<'_>,
        deadline: Duration,
    ) -> Result<T> {
        // `Reconnecting` treats any `Err`, and a missed deadline, as a broken connection. A command
        // that should fail alone has its error passed through inside an `Ok`.
        let attempt = |connection| async move {
            match connection {
                Connection::Server(mut server) => match call.invoke_async(&mut server).await {
                    Err(error) if !is_refusal(&error) => Err(error.into()),
                    answer => Ok(answer.map_err(anyhow::Error::from)),
                },
                // One node that is down must not fail the services whose keys are on the others.
                Connection::Cluster(mut cluster) => {
                    let answer = call.invoke_async(&mut cluster);
                    match tokio::time::timeout(deadline * 9 / 10, answer).await {
                        Ok(Err(error)) if is_login_failure(&error) => Err(error.into()),
                        Ok(answer) => Ok(answer.map_err(anyhow::Error::from)),
                        Err(_) => Ok(Err(anyhow!("a node of the cluster does not answer"))),
                    }
                }
            }
        };
        let answer = connection.call_within(deadline, attempt).await?;

        if let Err(error) = &answer {
            self.log_refusal(error);
        }
        answer
    }

    fn log_refusal(&self, error: &anyhow::Error) {
        let mut last_warning = lock(&self.last_warning);
        if last_warning.is_none_or(|time| time.elapsed() > LOG_INTERVAL) {
            *last_warning = Some(Instant::now());
            tracing::warn!(%error, "Redis refused a command");
        }
    }

    /// Takes a token from every claimed bucket, or from none. Returns one level for each claim.
    pub async fn take_all(
        &self,
        service: &str,
        claims: &[(Arc<Limiter>, Digest)],
    ) -> Result<Vec<Level>> {
        let mut asked = LoanQuestion::default();
        asked.question.service = service.into();

        let grants = self.take_and_lend(&asked, claims).await?;
        Ok(grants.into_iter().map(|grant| grant.level).collect())
    }

    /// Like [`Self::take_all`], and also makes the loans that the question asks for.
    pub(super) async fn take_and_lend(
        &self,
        asked: &LoanQuestion,
        claims: &[(Arc<Limiter>, Digest)],
    ) -> Result<Vec<Grant>> {
        let mut call = self.take_all_script.prepare_invoke();
        call.arg(format!("loan:{:016x}", asked.borrower));
        for (limiter, digest) in claims {
            let limit = &limiter.limit;
            let rate = limit.rate;
            let microseconds_per_token = rate.period_ns as f64 / 1000.0 / f64::from(rate.requests);

            call.key(bucket_key(&asked.question.service, &limit.name, *digest));
            call.arg(microseconds_per_token)
                .arg(rate.burst)
                .arg(limit.shadow)
                .arg(asked.wanted.get(&limit.name).unwrap_or(&0))
                .arg(loan::counted_ns(rate) / 1000);
        }

        let rows: Vec<(bool, u32, u64, u32)> = self
            .invoke_on(&self.limits_connection, &call, STORE_DEADLINE)
            .await?;

        let mut grants = Vec::new();
        for (exhausted, remaining, reset_ms, lent) in rows {
            let level = Level {
                exhausted,
                remaining,
                reset_ns: reset_ms.saturating_mul(1_000_000),
            };
            grants.push(Grant { level, lent });
        }
        Ok(grants)
    }
}

/// The Redis key of a bucket. It holds only names of objects and a digest, and no text from a
/// request. The braces are a hash tag, which keeps all keys of a service in one slot.
fn bucket_key(service: &str, limit: &str, digest: Digest) -> String {
    let [high, low] = digest;
    format!("bowline:limit:1:{{{service}}}:{limit}:{high:016x}{low:016x}")
}

/// The password may have changed, and only a new connection reads it again.
fn is_login_failure(error: &RedisError) -> bool {
    error.kind() == ErrorKind::AuthenticationFailed || error.code() == Some("NOAUTH")
}

/// Whether Redis answered with an error that a new connection would get too.
fn is_refusal(error: &RedisError) -> bool {
    /// These follow a failover or a change of password, so a new connection may not get them.
    const FIXED_BY_RECONNECTING: [&str; 3] = ["READONLY", "MASTERDOWN", "NOAUTH"];

    let Some(code) = error.code() else {
        return false;
    };
    let text = format!("{code} {}", error.detail().unwrap_or_default());
    !FIXED_BY_RECONNECTING.iter().any(|word| text.contains(word))
}

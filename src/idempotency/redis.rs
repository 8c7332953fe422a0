//! Keys in Redis, which outlive the operator.

use anyhow::Result;

use super::{Answer, DEADLINE, KEY_BYTES, LEASE, Question, Step, Terms};
use crate::ratelimit::Redis;

pub struct Script(redis::Script);

impl Default for Script {
    fn default() -> Self {
        Self(redis::Script::new(include_str!("decide.lua")))
    }
}

impl Script {
    pub(super) async fn run(&self, redis: &Redis, question: &Question, terms: Terms) -> Result<Answer> {
        let (step, lifetime, response) = match &question.step {
            Step::Claim => ("claim", LEASE, None),
            Step::Release => ("release", LEASE, None),
            Step::Finish(response) => ("finish", terms.ttl, response.as_deref()),
        };
        let mut call = self.0.prepare_invoke();
        for name in ["keys".into(), "expiry".into(), format!("response:{}", question.key)] {
            call.key(format!("bowline:once:1:{{{}}}:{name}", question.service));
        }
        call.arg(step)
            .arg(&question.key)
            .arg(&question.fingerprint)
            .arg(question.token)
            .arg(lifetime.as_millis() as u64);
        call.arg(response.unwrap_or_default())
            .arg(KEY_BYTES)
            .arg(terms.room_for_key(&question.step))
            .arg(terms.room_for_response());
        let (word, response): (String, String) = redis.invoke(&call, DEADLINE).await?;
        Ok(match word.as_str() {
            "granted" => Answer::Granted,
            "in-flight" => Answer::InFlight,
            "reused" => Answer::Reused,
            "done" => Answer::Done(Some(response).filter(|it| !it.is_empty())),
            "full" => Answer::Full,
            _ => {
                tracing::warn!(
                    "Redis may evict idempotency keys; set its maxmemory-policy to volatile-ttl or noeviction"
                );
                Answer::Unavailable
            }
        })
    }
}

//! Token buckets for rate limits. The caller passes the time in, in nanoseconds.

use std::collections::HashMap;
use std::ops::DerefMut;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::loan::{Borrowed, Lent, Wish};
use crate::policy::{Limit, Rate};

/// Identifies a bucket. It is a digest of the value that the limit counts by, so that a value of
/// any length takes the same room.
pub type Digest = [u64; 2];

/// A list with one item for each limit that matches a request. There are seldom more than two, and
/// two fit without an allocation.
pub type Few<T> = SmallVec<[T; 2]>;

/// A limit can always keep this many buckets. Its table grows to twice as many before it is cut
/// back to this size.
pub const KEPT_KEYS: usize = 100_000;

/// The state of a bucket after a decision.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Level {
    /// Whether the bucket had no token for this request.
    pub exhausted: bool,
    pub remaining: u32,
    /// The time until the next token if the bucket is empty, and otherwise until it is full.
    pub reset_ns: u64,
}

/// One token bucket. It counts the tokens that are missing, not those that are left, so that a new
/// bucket is full and the rate can change while the bucket is in use.
#[derive(Clone, Copy, Debug, Default)]
struct Bucket {
    missing: u32,
    /// Progress towards the next token. Each nanosecond adds `rate.requests`, and a token costs
    /// `rate.period_ns`. Using integers keeps the refill exact.
    progress: u64,
    updated_at: u64,
}

impl Bucket {
    /// Returns the bucket with the tokens that it has earned since its last update.
    fn refilled(self, rate: Rate, now: u64) -> Self {
        let token_cost = u128::from(rate.period_ns.max(1));
        let elapsed = u128::from(now.saturating_sub(self.updated_at));

        // The rate may have changed since the last update, so the old counts are capped to it.
        let old_progress = u128::from(self.progress).min(token_cost - 1);
        let old_missing = self.missing.min(rate.burst);

        let progress = old_progress + elapsed * u128::from(rate.requests);
        // A 128-bit division is slow, so it is skipped when no token was earned.
        let earned = if progress < token_cost {
            0
        } else {
            progress / token_cost
        };
        let missing = old_missing.saturating_sub(u32::try_from(earned).unwrap_or(u32::MAX));

        // A full bucket saves nothing up.
        let leftover = if missing == 0 {
            0
        } else {
            u64::try_from(progress - earned * token_cost).unwrap_or(0)
        };
        Self {
            missing,
            progress: leftover,
            updated_at: now.max(self.updated_at),
        }
    }

    fn remaining(self, rate: Rate) -> u32 {
        rate.burst.saturating_sub(self.missing)
    }

    fn is_empty(self, rate: Rate) -> bool {
        self.remaining(rate) == 0
    }

    fn level(self, rate: Rate, exhausted: bool) -> Level {
        let remaining = self.remaining(rate);
        let awaited_tokens = if remaining == 0 { 1 } else { self.missing };

        let cost = u128::from(awaited_tokens) * u128::from(rate.period_ns);
        let progress_needed = cost.saturating_sub(self.progress.into());
        let wait_ns = progress_needed.div_ceil(rate.requests.max(1).into());
        Level {
            exhausted,
            remaining,
            reset_ns: u64::try_from(wait_ns).unwrap_or(u64::MAX),
        }
    }
}

/// A copy of a bucket that [`take_all`] has not yet written back to its table.
struct PendingTake<Table> {
    rate: Rate,
    key: Digest,
    bucket: Bucket,
    /// This may be a lock guard, which is then held until all buckets are written back.
    table: Table,
}

/// Takes a token from each bucket that has one. If the bucket of an enforced limit is empty, the
/// request is refused and no token is taken from any of them.
///
/// Each claim is a limit, the key of the request's bucket, and the limit's table of buckets.
/// Returns one level for each claim, in the same order.
pub fn take_all<'a>(
    claims: impl Iterator<Item = (&'a Limit, Digest, impl DerefMut<Target = Buckets>)>,
    now: u64,
) -> Few<Level> {
    // This runs for each request, and `collect` would move every item several times.
    let mut takes = Few::new();
    let mut admitted = true;
    for (limit, key, table) in claims {
        let rate = limit.rate;
        let bucket = table.peek(key, rate, now);
        if !limit.shadow && bucket.is_empty(rate) {
            admitted = false;
        }
        takes.push(PendingTake {
            rate,
            key,
            bucket,
            table,
        });
    }

    let mut levels = Few::new();
    for take in &mut takes {
        let exhausted = take.bucket.is_empty(take.rate);
        if admitted && !exhausted {
            take.bucket.missing += 1;
            take.table.put(take.key, take.bucket, take.rate, now);
        }
        levels.push(take.bucket.level(take.rate, exhausted));
    }
    levels
}

/// The buckets of one limit. A client cannot choose its digest, so a fast hash with a secret seed
/// is safe enough for the table.
#[derive(Default)]
pub struct Buckets {
    table: HashMap<Digest, Bucket, foldhash::fast::RandomState>,
    /// For a global limit, in its store.
    lent: Lent,
    /// For a global limit, in a proxy.
    pub(crate) borrowed: Borrowed,
}

impl Buckets {
    /// Takes a token from one bucket, and returns whether there was one.
    pub fn take(&mut self, key: Digest, rate: Rate, now: u64) -> bool {
        let limit = Limit {
            rate,
            ..Limit::default()
        };
        let levels = take_all(std::iter::once((&limit, key, self)), now);
        levels.iter().all(|level| !level.exhausted)
    }

    /// Returns a bucket's level without taking a token.
    pub fn level(&self, key: Digest, rate: Rate, now: u64) -> Level {
        let bucket = self.peek(key, rate, now);
        bucket.level(rate, bucket.is_empty(rate))
    }

    /// Puts back a token that was taken.
    pub fn give_back(&mut self, key: Digest, rate: Rate, now: u64) -> Level {
        if let Some(bucket) = self.table.get_mut(&key) {
            bucket.missing = bucket.missing.saturating_sub(1);
        }
        self.peek(key, rate, now).level(rate, false)
    }

    /// Takes a batch of tokens for one proxy, if the bucket can spare them. Returns how many.
    pub fn lend(&mut self, key: Digest, rate: Rate, wish: Wish, now: u64) -> u32 {
        let mut bucket = self.peek(key, rate, now);
        let tokens = self
            .lent
            .renew(key, wish, rate, bucket.remaining(rate), now);
        bucket.missing += tokens;
        self.put(key, bucket, rate, now);
        tokens
    }

    /// Returns a refilled copy of a bucket. A key that is not in the table has a full bucket.
    fn peek(&self, key: Digest, rate: Rate, now: u64) -> Bucket {
        let mut bucket = match self.table.get(&key) {
            Some(bucket) => bucket.refilled(rate, now),
            None => Bucket {
                updated_at: now,
                ..Bucket::default()
            },
        };

        // With its loans, the bucket is full.
        let lent = self.lent.total(key, now).min(rate.burst);
        if bucket.missing <= lent {
            bucket.missing = lent;
            bucket.progress = 0;
        }
        bucket
    }

    fn put(&mut self, key: Digest, bucket: Bucket, rate: Rate, now: u64) {
        if self.table.len() >= 2 * KEPT_KEYS {
            self.keep_the_emptiest(rate, now);
        }
        self.table.insert(key, bucket);
    }

    /// Cuts the table back to [`KEPT_KEYS`]. Forgetting a bucket refills it, so a flood of new keys
    /// must not push out the exhausted buckets.
    fn keep_the_emptiest(&mut self, rate: Rate, now: u64) {
        let mut buckets: Vec<_> = self
            .table
            .drain()
            .map(|(key, bucket)| (key, bucket.refilled(rate, now)))
            .collect();

        buckets.select_nth_unstable_by_key(KEPT_KEYS, |(_, bucket)| {
            (bucket.remaining(rate), bucket.progress)
        });
        self.table.extend(buckets.into_iter().take(KEPT_KEYS));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const HOUR: u64 = 3_600_000_000_000;

    fn admit(buckets: &mut Buckets, key: u64, rate: Rate, now: u64) -> bool {
        buckets.take([key, 0], rate, now)
    }

    #[test]
    fn an_exhausted_bucket_outlives_a_flood_of_keys() {
        let rate = Rate {
            requests: 2,
            period_ns: HOUR,
            burst: 2,
        };
        let mut buckets = Buckets::default();
        assert!(admit(&mut buckets, 0, rate, 0));
        assert!(admit(&mut buckets, 0, rate, 0));

        for key in 1..=3 * KEPT_KEYS as u64 {
            assert!(admit(&mut buckets, key, rate, key));
        }
        assert!((KEPT_KEYS..=2 * KEPT_KEYS).contains(&buckets.table.len()));
        assert!(!admit(&mut buckets, 0, rate, HOUR / 4));
    }

    #[test]
    fn a_new_rate_keeps_what_was_used() {
        let mut buckets = Buckets::default();
        let rate = Rate {
            requests: 5,
            period_ns: HOUR,
            burst: 5,
        };
        for _ in 0..5 {
            assert!(admit(&mut buckets, 0, rate, 0));
        }

        let raised = Rate {
            requests: 7,
            burst: 7,
            ..rate
        };
        assert_eq!(buckets.peek([0, 0], raised, 0).remaining(raised), 2);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn agrees_with_a_bucket_that_refills_each_tick(
            requests in 1..9u32,
            period_ns in 1..50u64,
            burst in 1..6u32,
            gaps in prop::collection::vec(0..20u64, 1..100),
        ) {
            let rate = Rate { requests, period_ns, burst };
            let full = u64::from(burst) * period_ns;
            let mut buckets = Buckets::default();
            // The model's level, in which one token is `period_ns`.
            let mut level = full;
            let mut now = 0;

            for gap in gaps {
                for _ in 0..gap {
                    level = full.min(level + u64::from(requests));
                    now += 1;
                }
                prop_assert_eq!(admit(&mut buckets, 0, rate, now), level >= period_ns);
                if level >= period_ns {
                    level -= period_ns;
                } else {
                    let wait = buckets.peek([0, 0], rate, now).level(rate, true).reset_ns;
                    prop_assert_eq!(wait, (period_ns - level).div_ceil(requests.into()));
                }
            }
        }
    }
}

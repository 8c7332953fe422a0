//! Loans of tokens, with which a proxy decides on a global limit without asking for each request.
//!
//! The store takes a batch of tokens out of a bucket, and lends them to one proxy. Until the loan
//! ends, the bucket does not refill into the room that they left. So the bucket and all its loans
//! together never hold more than `burst`. `take_all.lua` has the same rules for Redis.

use std::collections::HashMap;

use lru::LruCache;

use crate::bucket::{Digest, Level};
use crate::global::TIMEOUT_MS;
use crate::policy::Rate;

const SECOND: u64 = 1_000_000_000;

/// All loans of a bucket together have at most this fraction of its `burst`. So a client is never
/// refused much earlier than by an exact count.
const LENT_FRACTION: u32 = 20;
/// A bucket lends nothing once it is down to this fraction of its `burst`.
const RESERVED_FRACTION: u32 = 4;
/// A loan gets this fraction of what may still be lent, which leaves some for the other proxies.
const SHARE_FRACTION: u32 = 4;
const SMALLEST_LOAN: u32 = 4;
const LARGEST_LOAN: u32 = 1000;
const MAX_LOANS_OF_A_BUCKET: usize = 128;
const MAX_LENDING_BUCKETS: usize = 10_000;

/// A proxy borrows only for a bucket that has had this many of its requests in one second.
const BUSY_REQUESTS: u32 = 16;
const MAX_BORROWED_BUCKETS: usize = 2048;

/// How long a proxy may use a loan: for as long as an empty bucket takes to fill. Tokens that are
/// still unused then are lost, which happens at most once in each such period.
fn usable_ns(rate: Rate) -> u64 {
    let fill_ns = u128::from(rate.burst) * u128::from(rate.period_ns);
    let fill_ns = fill_ns / u128::from(rate.requests.max(1));
    u64::try_from(fill_ns).unwrap_or(u64::MAX).max(SECOND)
}

/// How long the store counts a loan. Tokens that were used at the last moment have been refilled by
/// then.
pub fn counted_ns(rate: Rate) -> u64 {
    let usable = usable_ns(rate);
    usable.saturating_add(usable / u64::from(LENT_FRACTION))
}

struct Loan {
    borrower: u64,
    tokens: u32,
    ends_at: u64,
}

/// The store's side: the loans of each of a limit's buckets.
#[derive(Default)]
pub(crate) struct Lent {
    loans: HashMap<Digest, Vec<Loan>>,
    next_sweep_at: u64,
}

impl Lent {
    pub fn total(&self, key: Digest, now: u64) -> u32 {
        let loans = self.loans.get(&key).into_iter().flatten();
        let current = loans.filter(|loan| now < loan.ends_at);
        current.fold(0, |sum, loan| sum.saturating_add(loan.tokens))
    }

    /// Ends the borrower's last loan, since a proxy asks only when it has no token left. Returns the
    /// size of its new one, which may be zero. `remaining` is what the bucket has.
    pub fn renew(&mut self, key: Digest, wish: Wish, rate: Rate, remaining: u32, now: u64) -> u32 {
        self.sweep(now);

        let mut loans = self.loans.remove(&key).unwrap_or_default();
        loans.retain(|loan| now < loan.ends_at && loan.borrower != wish.borrower);

        let lent_to_others: u32 = loans.iter().map(|loan| loan.tokens).sum();
        let lendable = (rate.burst / LENT_FRACTION).saturating_sub(lent_to_others);
        let above_reserve = remaining.saturating_sub(rate.burst / RESERVED_FRACTION);
        let share = lendable.min(above_reserve) / SHARE_FRACTION;
        let mut tokens = wish.tokens.min(share).min(LARGEST_LOAN);

        let has_room =
            loans.len() < MAX_LOANS_OF_A_BUCKET && self.loans.len() < MAX_LENDING_BUCKETS;
        if has_room && tokens >= SMALLEST_LOAN {
            loans.push(Loan {
                borrower: wish.borrower,
                tokens,
                ends_at: now.saturating_add(counted_ns(rate)),
            });
        } else {
            tokens = 0;
        }

        if !loans.is_empty() {
            self.loans.insert(key, loans);
        }
        tokens
    }

    /// Forgets the buckets whose loans have all ended.
    fn sweep(&mut self, now: u64) {
        if now < self.next_sweep_at {
            return;
        }
        self.next_sweep_at = now.saturating_add(10 * SECOND);
        self.loans
            .retain(|_, loans| loans.iter().any(|loan| now < loan.ends_at));
    }
}

/// A proxy's request for a loan.
#[derive(Clone, Copy)]
pub struct Wish {
    /// A random number that tells the proxies apart.
    pub borrower: u64,
    pub tokens: u32,
}

/// A proxy's side: its recent requests and its loan, for each of a limit's buckets.
pub(crate) struct Borrowed(LruCache<Digest, Account>);

impl Default for Borrowed {
    fn default() -> Self {
        Self(LruCache::unbounded())
    }
}

#[derive(Default)]
struct Account {
    second: u64,
    requests_this_second: u32,
    requests_last_second: u32,
    /// When the proxy asked for a loan that has not been answered yet.
    asked_at: Option<u64>,
    loan: Option<HeldLoan>,
}

struct HeldLoan {
    size: u32,
    used: u32,
    rate: Rate,
    /// The loan counts from here, so that it ends before the store's record of it does.
    asked_at: u64,
    /// The bucket's level with the whole loan still in it.
    level: Level,
}

impl HeldLoan {
    fn level(&self, now: u64) -> Level {
        let age = now.saturating_sub(self.asked_at);
        Level {
            exhausted: false,
            remaining: self.level.remaining.saturating_sub(self.used),
            reset_ns: self.level.reset_ns.saturating_sub(age),
        }
    }
}

impl Borrowed {
    pub fn count_request(&mut self, key: Digest, now: u64) {
        if self.0.len() > MAX_BORROWED_BUCKETS {
            self.0.pop_lru();
        }
        let account = self.0.get_or_insert_mut(key, Account::default);

        let second = now / SECOND;
        if second > account.second {
            let follows = second == account.second + 1;
            account.requests_last_second = if follows {
                account.requests_this_second
            } else {
                0
            };
            account.requests_this_second = 0;
            account.second = second;
        }
        account.requests_this_second = account.requests_this_second.saturating_add(1);
    }

    /// Takes a token from the bucket's loan, if it has one. An edit of the rate ends the loan.
    pub fn take(&mut self, key: Digest, rate: Rate, now: u64) -> Option<Level> {
        let loan = self.0.peek_mut(&key)?.loan.as_mut()?;
        let has_ended = now.saturating_sub(loan.asked_at) >= usable_ns(rate) || loan.rate != rate;
        if has_ended || loan.used == loan.size {
            return None;
        }

        loan.used += 1;
        Some(loan.level(now))
    }

    /// Puts back a token that [`Self::take`] returned.
    pub fn give_back(&mut self, key: Digest, now: u64) -> Option<Level> {
        let loan = self.0.peek_mut(&key)?.loan.as_mut()?;
        loan.used = loan.used.saturating_sub(1);
        Some(loan.level(now))
    }

    /// How many tokens to ask for, if any: about one second's worth. It asks for one loan at a
    /// time, and gives up what is left of the last one.
    pub fn ask(&mut self, key: Digest, rate: Rate, now: u64) -> Option<u32> {
        let account = self.0.peek_mut(&key)?;
        let demand = account
            .requests_this_second
            .max(account.requests_last_second);

        let is_waiting = account
            .asked_at
            .is_some_and(|asked_at| now.saturating_sub(asked_at) < 2 * TIMEOUT_MS * 1_000_000);
        let can_lend = rate.burst / LENT_FRACTION / SHARE_FRACTION >= SMALLEST_LOAN;
        if is_waiting || demand < BUSY_REQUESTS || !can_lend {
            return None;
        }

        account.asked_at = Some(now);
        account.loan = None;
        Some(demand)
    }

    /// Takes in the answer to [`Self::ask`]. `level` is `None` if the store did not answer.
    pub fn receive(&mut self, key: Digest, rate: Rate, level: Option<Level>, tokens: u32) {
        let Some(account) = self.0.peek_mut(&key) else {
            return;
        };
        if let Some(asked_at) = account.asked_at.take()
            && let Some(level) = level
        {
            account.loan = Some(HeldLoan {
                size: tokens,
                used: 0,
                rate,
                asked_at,
                level,
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::bucket::Buckets;

    const KEY: Digest = [0, 0];
    const RATE: Rate = Rate {
        requests: 1000,
        period_ns: 60 * SECOND,
        burst: 1000,
    };

    /// A store and three proxies.
    #[derive(Default)]
    struct Mesh {
        store: Buckets,
        proxies: [Borrowed; 3],
        questions: usize,
    }

    impl Mesh {
        fn admit(&mut self, proxy: usize, rate: Rate, now: u64) -> bool {
            let borrowed = &mut self.proxies[proxy];
            borrowed.count_request(KEY, now);
            if borrowed.take(KEY, rate, now).is_some() {
                return true;
            }

            self.questions += 1;
            let is_admitted = self.store.take(KEY, rate, now);
            if let Some(tokens) = borrowed.ask(KEY, rate, now) {
                let level = self.store.level(KEY, rate, now);
                let borrower = proxy as u64;
                let lent = self.store.lend(KEY, rate, Wish { borrower, tokens }, now);
                borrowed.receive(KEY, rate, Some(level), lent);
            }
            is_admitted
        }

        fn admitted(&mut self, proxy: usize, requests: usize, now: u64) -> usize {
            let mut admitted = 0;
            for _ in 0..requests {
                if self.admit(proxy, RATE, now) {
                    admitted += 1;
                }
            }
            admitted
        }
    }

    #[test]
    fn a_budget_that_is_far_from_spent_takes_few_questions() {
        let rate = Rate {
            requests: 1_000_000,
            period_ns: SECOND,
            burst: 1_000_000,
        };
        let mut mesh = Mesh::default();
        for millisecond in 0..10_000 {
            assert!(mesh.admit(0, rate, millisecond * 1_000_000));
        }
        assert!(mesh.questions < 40, "{}", mesh.questions);
    }

    #[test]
    fn proxies_that_all_keep_asking_get_exactly_the_budget() {
        let mut mesh = Mesh::default();
        let admitted = (0..2000).filter(|turn| mesh.admit(turn % 3, RATE, 0));
        assert_eq!(admitted.count(), 1000);
        assert!(mesh.questions < 1500, "{}", mesh.questions);
    }

    #[test]
    fn a_bucket_does_not_refill_into_the_room_of_a_loan() {
        let mut mesh = Mesh::default();
        assert_eq!(mesh.admitted(0, 17, 0), 17);

        let later = 30 * SECOND;
        let from_bucket = mesh.admitted(1, 2000, later);
        let from_loan = mesh.admitted(0, 100, later);
        assert_eq!((from_bucket, from_loan), (988, 11));
    }

    #[test]
    fn an_edit_of_the_rate_ends_a_loan() {
        let mut mesh = Mesh::default();
        mesh.admitted(0, 17, 0);

        let lowered = Rate { burst: 10, ..RATE };
        assert!(!mesh.admit(0, lowered, 0));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        /// An exact bucket sees only the admitted requests, and must have a token for each.
        #[test]
        fn no_more_pass_than_one_bucket_admits_and_not_many_fewer(
            bursts in prop::collection::vec(
                (0..3usize, prop_oneof![1..40u32, 1..1200u32], prop_oneof![0..2u64, 0..70u64]),
                1..20,
            ),
        ) {
            let mut mesh = Mesh::default();
            let mut exact = Buckets::default();
            let mut now = 0;

            for (proxy, requests, pause) in bursts {
                now += pause * SECOND;
                for _ in 0..requests {
                    if mesh.admit(proxy, RATE, now) {
                        prop_assert!(exact.take(KEY, RATE, now));
                    } else {
                        let unused = exact.level(KEY, RATE, now).remaining;
                        prop_assert!(unused <= 2 * RATE.burst / LENT_FRACTION);
                    }
                }
            }
        }
    }
}

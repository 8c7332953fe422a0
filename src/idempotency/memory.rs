//! Pure: keys in the leader's memory. None is forgotten before its time, however full the store is.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Instant;

use super::{Answer, KEY_BYTES, LEASE, Question, Step, Terms};

/// All services together may take this many times the budget of one.
const BUDGETS: u64 = 4;

/// A service, and a key.
type Name = (Arc<str>, Arc<str>);

struct Record {
    fingerprint: String,
    /// Of the claim. Without one, the request has been executed.
    token: Option<u64>,
    response: Option<String>,
    expires: Instant,
}

impl Record {
    fn size(&self) -> u64 {
        KEY_BYTES + self.response.as_ref().map_or(0, |it| it.len() as u64)
    }
}

#[derive(Default)]
pub struct Memory {
    records: HashMap<Name, Record>,
    by_expiry: BTreeSet<(Instant, Name)>,
    used: HashMap<Arc<str>, u64>,
    total: u64,
}

impl Memory {
    pub(super) fn decide(
        &mut self,
        Question { service, key, fingerprint, token, step }: Question,
        terms: Terms,
        now: Instant,
    ) -> Answer {
        while let Some((_, name)) = self.by_expiry.first().filter(|(expires, _)| *expires <= now).cloned() {
            self.forget(&name);
        }
        let name: Name = (service.into(), key.into());
        match self.records.get(&name) {
            Some(record) if record.fingerprint != fingerprint => return Answer::Reused,
            Some(Record { token: None, response, .. }) => return Answer::Done(response.clone()),
            Some(record) if record.token != Some(token) => return Answer::InFlight,
            _ => {}
        }
        let was_claimed = self.forget(&name);
        let used = self.used.get(&name.0).copied().unwrap_or(0);
        let fits = |bytes: u64, room: u64| used + bytes <= room && self.total + bytes <= room.saturating_mul(BUDGETS);
        let record = match step {
            Step::Release => return Answer::Granted,
            _ if !was_claimed && !fits(KEY_BYTES, terms.room_for_key(&step)) => return Answer::Full,
            Step::Claim => Record { fingerprint, token: Some(token), response: None, expires: now + LEASE },
            Step::Finish(response) => {
                let response = response.filter(|it| fits(KEY_BYTES + it.len() as u64, terms.room_for_response()));
                Record { fingerprint, token: None, response, expires: now + terms.ttl }
            }
        };
        self.total += record.size();
        self.used.insert(name.0.clone(), used + record.size());
        self.by_expiry.insert((record.expires, name.clone()));
        self.records.insert(name, record);
        Answer::Granted
    }

    fn forget(&mut self, name: &Name) -> bool {
        let Some(record) = self.records.remove(name) else { return false };
        self.by_expiry.remove(&(record.expires, name.clone()));
        self.total -= record.size();
        let left = self.used.remove(&name.0).map(|used| used - record.size());
        self.used.extend(left.filter(|left| *left > 0).map(|left| (name.0.clone(), left)));
        true
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded())]
        #[test]
        fn however_full_it_is_a_key_is_granted_once_in_its_time(requests in prop::collection::vec((0..6u8, 0..6u8, 0..900usize, 0..8u64), 1..200)) {
            let (terms, mut now) = (Terms { ttl: Duration::from_secs(100), budget: 4 * KEY_BYTES }, Instant::now());
            let (mut memory, mut executed) = (Memory::default(), HashMap::new());
            for (token, (service, key, size, pause)) in (0..).zip(requests) {
                now += Duration::from_secs(pause);
                let question = |step| Question { service: service.to_string(), key: key.to_string(), fingerprint: String::new(), token, step };
                let is_remembered = executed.get(&(service, key)).is_some_and(|at| now < *at + terms.ttl);
                let answer = memory.decide(question(Step::Claim), terms, now);
                prop_assert_eq!(matches!(answer, Answer::Done(_)), is_remembered);
                if answer == Answer::Granted {
                    prop_assert_eq!(memory.decide(question(Step::Finish(Some("x".repeat(size)))), terms, now), Answer::Granted);
                    executed.insert((service, key), now);
                }
                prop_assert!(memory.used.values().all(|used| *used <= terms.budget) && memory.total <= BUDGETS * terms.budget);
                prop_assert_eq!(memory.total, memory.records.values().map(Record::size).sum::<u64>());
            }
        }
    }
}

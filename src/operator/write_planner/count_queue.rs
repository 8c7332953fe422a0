//! Spreads out the status writes that would change only a count, such as `proxies`.
//!
//! One pod is counted in the status of every object that it may call. Writing those at once would
//! turn the churn of pods into a hundred times as many writes.

use std::collections::{HashSet, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

use crate::translate::store::Subject;

/// Five writes a second are allowed at any time, and a few in a burst.
const STEADY_INTERVAL: Duration = Duration::from_millis(200);
const STEADY_BURST: u32 = 40;
/// Once no count has changed for this long, the rest are written together.
const CALM: Duration = Duration::from_secs(10);
/// That adds four writes a second in the long run. Its burst covers each object a few times.
const CATCH_UP_INTERVAL: Duration = Duration::from_millis(250);
const CATCH_UP_WRITES_PER_OBJECT: u32 = 4;

#[derive(Default)]
pub(super) struct CountQueue {
    /// The objects whose counts may be out of date, oldest first.
    order: VecDeque<Subject>,
    members: HashSet<Subject>,
    last_change: Option<Instant>,
    /// For each of the two allowances, when it will be whole again.
    steady_full_at: Option<Instant>,
    catch_up_full_at: Option<Instant>,
}

impl CountQueue {
    pub(super) fn push(&mut self, subject: &Subject, now: Instant) {
        self.last_change = Some(now);
        if self.members.insert(subject.clone()) {
            self.order.push_back(subject.clone());
        }
    }

    /// When the next write is allowed, if one is waiting. `objects` is the size of the mesh.
    pub(super) fn next_due(&self, objects: usize) -> Option<Instant> {
        self.order.front()?;
        let last_change = self.last_change?;

        let objects = u32::try_from(objects).unwrap_or(u32::MAX);
        let burst = objects.saturating_mul(CATCH_UP_WRITES_PER_OBJECT);
        let catch_up = allowed_from(self.catch_up_full_at, CATCH_UP_INTERVAL, burst);
        let catch_up = catch_up.max(Some(last_change + CALM));

        Some(self.steady_from().min(catch_up).unwrap_or(last_change))
    }

    /// Takes the oldest object, if a write is allowed now.
    pub(super) fn pop(&mut self, objects: usize, now: Instant) -> Option<Subject> {
        if now < self.next_due(objects)? {
            return None;
        }

        let subject = self.order.pop_front()?;
        self.members.remove(&subject);
        if self.order.is_empty() {
            self.order.shrink_to_fit();
            self.members.shrink_to_fit();
        }
        Some(subject)
    }

    /// Call this if the object that was taken last did need a write.
    pub(super) fn count_write(&mut self, now: Instant) {
        let (full_at, interval) = if self.steady_from() <= Some(now) {
            (&mut self.steady_full_at, STEADY_INTERVAL)
        } else {
            (&mut self.catch_up_full_at, CATCH_UP_INTERVAL)
        };
        *full_at = Some(full_at.map_or(now, |time| time.max(now)) + interval);
    }

    fn steady_from(&self) -> Option<Instant> {
        allowed_from(self.steady_full_at, STEADY_INTERVAL, STEADY_BURST)
    }
}

/// The time from which an allowance has room for a write. `None` is earlier than any time.
fn allowed_from(full_at: Option<Instant>, interval: Duration, burst: u32) -> Option<Instant> {
    full_at?.checked_sub(interval.saturating_mul(burst.saturating_sub(1)))
}

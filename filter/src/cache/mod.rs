//! A shared HTTP cache (RFC 9111), as pure functions of a clock in nanoseconds.

mod directives;
mod entry;
mod store;

pub use entry::{Ask, Entry};
pub use store::{Store, Ticket};

pub const DEFAULT_BYTES: u64 = 64 << 20;

const SECOND: u64 = 1_000_000_000;

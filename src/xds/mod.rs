//! The delta ADS server: what there is for whom, what each proxy has, and how far each rollout is.

pub mod ads;
mod catalog;
mod session;
mod tally;

#[cfg(test)]
mod tests;

pub use catalog::{Catalog, Profile, Publication};
pub use tally::Tally;

//! The delta ADS server: what there is for whom, what each proxy has, and how far each rollout is.

mod admission;
pub mod ads;
mod catalog;
pub mod client;
mod session;
mod tally;
mod view;
mod wire;

#[cfg(test)]
mod tests;

pub use catalog::{Catalog, Profile, Publication};
pub use tally::Tally;

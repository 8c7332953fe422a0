//! Steady traffic on the test cluster, through faults and through churn. `make chaos` runs it.
#![allow(clippy::unwrap_used, clippy::panic)]

mod churn;
mod faults;
mod shop;

//! Real requests through real Envoys, under `bowline dev`.

mod access;
mod balancing;
mod bulkheads;
mod certificates;
mod circuits;
mod dev;
mod fallbacks;
mod gateway;
mod global_limits;
mod limits;
mod protocols;
mod retries;
mod rotation;
mod versions;

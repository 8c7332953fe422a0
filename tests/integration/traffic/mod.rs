//! Real requests through real Envoys, under `bowline dev`.

mod access;
mod aggregates;
mod auth;
mod balancing;
mod bulkheads;
mod cache;
mod certificates;
mod circuits;
mod dev;
mod examples;
mod fallbacks;
mod gateway;
mod global_limits;
mod guards;
mod idempotency;
mod limits;
mod listeners;
mod protocols;
mod retries;
mod rotation;
mod routes;
mod tokens;
mod translation;
mod versions;

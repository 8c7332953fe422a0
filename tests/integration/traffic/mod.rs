//! Real requests through real Envoys, under `bowline dev`.

mod access;
mod auth;
mod balancing;
mod bulkheads;
mod certificates;
mod circuits;
mod dev;
mod fallbacks;
mod gateway;
mod global_limits;
mod guards;
mod limits;
mod listeners;
mod protocols;
mod retries;
mod rotation;
mod routes;
mod tokens;
mod versions;

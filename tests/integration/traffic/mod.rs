//! Real requests through real Envoys, under `bowline dev`.

mod access;
mod balancing;
mod certificates;
mod circuits;
mod dev;
mod gateway;
mod limits;
mod protocols;
mod retries;
mod rotation;
mod versions;

//! The part of the filter that runs only inside Envoy.
//!
//! Envoy calls the functions in `abi::hooks`. For HTTP, they drive one `stream::Stream` for each
//! request, which applies the `route::Route` that Envoy matched. Most other files hold one step on
//! the way of that request.

mod abi;
mod aggregate;
mod cache;
mod call;
mod capture;
mod clock;
mod connection;
mod edge;
mod fallback;
mod guarded_listener;
mod inbound;
mod limits;
mod meters;
mod outbound;
mod preserve;
mod registry;
mod report;
mod route;
mod single_pass;
mod stream;
mod timer;
mod upload;

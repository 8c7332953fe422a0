//! Reads the filter's configuration of the route that Envoy has matched.
//!
//! This is the only wrapper that needs a type from the rest of the filter, so it is kept out of
//! `exchange.rs`, which the rest of the filter imports.

use std::ffi::c_void;

use super::exchange::Exchange;
use super::types::Envoy;
use crate::module::route::{LoadedRoute, Route};

unsafe extern "C" {
    fn envoy_dynamic_module_callback_get_most_specific_route_config(envoy: Envoy) -> *const c_void;
}

impl Exchange {
    pub fn route(&self) -> Option<Route> {
        let config =
            unsafe { envoy_dynamic_module_callback_get_most_specific_route_config(self.0) };
        // SAFETY: The pointer is either null or one that the hook `per_route_config_new` returned,
        // and that hook returns a `LoadedRoute`.
        let loaded = unsafe { config.cast::<LoadedRoute>().as_ref() }?;
        Some(loaded.route.clone())
    }
}

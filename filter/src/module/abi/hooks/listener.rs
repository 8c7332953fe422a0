//! The hooks of the listener filter, which run on a captured connection before Envoy chooses its
//! filter chain.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::{CONTINUE, STOP, destroy, give_to_envoy, load_config, unused_hooks};
use crate::OUTBOUND_FILTER;
use crate::module::abi::socket::Socket;
use crate::module::abi::types::{Buffer, Envoy, Header};
use crate::module::capture::{ConnectionSorter, Sorted};

/// The filter of one connection.
struct Filter {
    sorter: ConnectionSorter,
    is_waiting: Cell<bool>,
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_listener_filter_config_new(
    _: Envoy,
    name: Buffer,
    json: Buffer,
) -> *mut ConnectionSorter {
    if unsafe { name.bytes() } == OUTBOUND_FILTER.as_bytes() {
        return unsafe { load_config(json, ConnectionSorter::outbound) };
    }
    unsafe { load_config(json, ConnectionSorter::inbound) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_listener_filter_config_destroy(
    sorter: *mut ConnectionSorter,
) {
    unsafe { destroy(sorter) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_listener_filter_new(
    sorter: *const ConnectionSorter,
    _: Envoy,
) -> *mut Filter {
    give_to_envoy(Filter {
        sorter: unsafe { &*sorter }.clone(),
        is_waiting: Cell::new(false),
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_listener_filter_destroy(filter: *mut Filter) {
    unsafe { destroy(filter) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_listener_filter_on_accept(
    envoy: Envoy,
    filter: *const Filter,
) -> u32 {
    let filter = unsafe { &*filter };
    let sorted = catch_unwind(AssertUnwindSafe(|| filter.sorter.sort(&mut Socket(envoy))));
    match sorted.unwrap_or(Sorted::Proceed) {
        Sorted::Proceed => return CONTINUE,
        Sorted::Wait => filter.is_waiting.set(true),
        Sorted::Close => Socket(envoy).close(),
    }
    STOP
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_listener_filter_http_callout_done(
    envoy: Envoy,
    filter: *const Filter,
    _callout_id: u64,
    _result: u32,
    headers: *const Header,
    header_count: usize,
) {
    // A callout may fail before `on_accept` has returned, which then learns of that itself.
    if !unsafe { filter.as_ref() }.is_some_and(|filter| filter.is_waiting.take()) {
        return;
    }

    let mut is_loaded = false;
    for index in 0..header_count {
        let (name, value) = unsafe { (*headers.add(index)).to_text() };
        is_loaded |= name == ":status" && value == "200";
    }
    Socket(envoy).resume(is_loaded);
}

/// Bytes from the client do not end a wait.
#[unsafe(no_mangle)]
extern "C" fn envoy_dynamic_module_on_listener_filter_on_data() -> u32 {
    STOP
}

/// The filter does not wait for any bytes of the connection.
#[unsafe(no_mangle)]
extern "C" fn envoy_dynamic_module_on_listener_filter_get_max_read_bytes() -> usize {
    0
}

unused_hooks! {
    envoy_dynamic_module_on_listener_filter_on_close
    envoy_dynamic_module_on_listener_filter_scheduled
}

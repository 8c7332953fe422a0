//! The hooks of the HTTP filter. Most of them run one step of a [`Stream`].

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::null;

use super::{CONTINUE, STOP, destroy, give_to_envoy, load_config, unused_hooks};
use crate::module::abi::exchange::Exchange;
use crate::module::abi::types::{Buffer, Envoy, Header};
use crate::module::abi::waker::WakeReason;
use crate::module::route::LoadedRoute;
use crate::module::stream::{ListenerConfig, ListenerKind, Next, Stream};
use crate::reply::{Problem, Reason, Reply};
use crate::{DIRECT_FILTER, DOOR_FILTER, FRONTEND_FILTER, NOTABLE_NOTE, TRACED};

/// A hook for a piece of the body returns this to keep that piece from going any further.
const STOP_AND_DROP: u32 = 3;
/// Like [`STOP`], but Envoy holds the body back as well, and stops reading once its buffer is full.
const STOP_ALL: u32 = 4;

unsafe extern "C" {
    fn envoy_dynamic_module_callback_http_filter_continue_decoding(envoy: Envoy);
    fn envoy_dynamic_module_callback_http_filter_recreate_stream(
        envoy: Envoy,
        headers: *const Header,
        count: usize,
    ) -> bool;
}

type StreamCell = RefCell<Stream>;

/// Runs one step of a stream, carries out its result, and returns the status for Envoy.
///
/// Carrying out the result may make Envoy call other hooks, even `destroy`. So the stream is no
/// longer borrowed by then, and is not touched again.
///
/// # Safety
///
/// `envoy` and `stream` must be the pointers that Envoy passed to the hook that is now running.
unsafe fn run_step(
    envoy: Envoy,
    stream: *const StreamCell,
    step: impl FnOnce(&mut Stream, &mut Exchange) -> Next,
) -> u32 {
    let Some(cell) = (unsafe { stream.as_ref() }) else {
        return STOP;
    };
    let mut exchange = Exchange(envoy);

    let result = catch_unwind(AssertUnwindSafe(|| {
        let mut stream = cell.borrow_mut();
        let next = step(&mut stream, &mut exchange);
        if stream.is_notable {
            stream.is_notable = false;
            exchange.note_for_log(NOTABLE_NOTE, "true");
        }
        next
    }));
    // A request whose checks did not finish must not pass.
    let next = result.unwrap_or_else(|_panic| Next::Reply(proxy_failure()));

    match next {
        Next::Proceed => CONTINUE,
        Next::Wait => STOP_ALL,
        Next::Reply(reply) => {
            exchange.send_reply(&reply);
            STOP
        }
        Next::Replay => {
            let is_replayed = unsafe {
                envoy_dynamic_module_callback_http_filter_recreate_stream(envoy, null(), 0)
            };
            if !is_replayed {
                exchange.send_reply(&proxy_failure());
            }
            STOP
        }
    }
}

/// Runs a step of a request that has been waiting, and lets the request go on if the step says so.
///
/// # Safety
///
/// As for [`run_step`].
unsafe fn resume(
    envoy: Envoy,
    stream: *const StreamCell,
    step: impl FnOnce(&mut Stream, &mut Exchange) -> Next,
) {
    let status = unsafe { run_step(envoy, stream, step) };
    if status == CONTINUE {
        unsafe { envoy_dynamic_module_callback_http_filter_continue_decoding(envoy) }
    }
}

fn proxy_failure() -> Reply {
    let is_grpc = false;
    Problem::new(500, Reason::UpstreamFailed, "The proxy failed.".into()).into_reply(is_grpc)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_http_filter_config_new(
    _: Envoy,
    name: Buffer,
    config: Buffer,
) -> *mut ListenerConfig {
    let kind = match str::from_utf8(unsafe { name.bytes() }) {
        Ok(DIRECT_FILTER) => ListenerKind::Direct,
        Ok(DOOR_FILTER) => ListenerKind::Internal,
        Ok(FRONTEND_FILTER) => ListenerKind::DevFrontend,
        _ => ListenerKind::Socket,
    };
    let is_traced = unsafe { config.bytes() } == TRACED.as_bytes();
    give_to_envoy(ListenerConfig { kind, is_traced })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_http_filter_config_destroy(
    config: *mut ListenerConfig,
) {
    unsafe { destroy(config) }
}

/// [`Exchange::route`] relies on the type of the pointer that this hook returns.
#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_http_filter_per_route_config_new(
    _name: Buffer,
    json: Buffer,
) -> *mut LoadedRoute {
    unsafe { load_config(json, LoadedRoute::load) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_http_filter_per_route_config_destroy(
    route: *mut LoadedRoute,
) {
    unsafe { destroy(route) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_http_filter_new(
    config: *const ListenerConfig,
    _: Envoy,
) -> *mut StreamCell {
    let stream = Stream::new(unsafe { *config });
    give_to_envoy(RefCell::new(stream))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_http_filter_destroy(stream: *mut StreamCell) {
    unsafe { destroy(stream) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_http_filter_request_headers(
    envoy: Envoy,
    stream: *const StreamCell,
    end_of_stream: bool,
) -> u32 {
    unsafe {
        run_step(envoy, stream, |stream, exchange| {
            stream.on_request_headers(exchange, end_of_stream)
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_http_filter_request_body(
    envoy: Envoy,
    stream: *const StreamCell,
    end_of_stream: bool,
) -> u32 {
    let status = unsafe {
        run_step(envoy, stream, |stream, exchange| {
            stream.on_request_body(exchange, end_of_stream)
        })
    };
    if status == CONTINUE {
        CONTINUE
    } else {
        STOP_AND_DROP
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_http_filter_request_trailers(
    envoy: Envoy,
    stream: *const StreamCell,
) -> u32 {
    unsafe { run_step(envoy, stream, |stream, _| stream.on_request_trailers()) }
}

/// Envoy calls this on the stream's own thread after a waker has been used.
#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_http_filter_scheduled(
    envoy: Envoy,
    stream: *const StreamCell,
    event_id: u64,
) {
    let Some(reason) = WakeReason::from_event_id(event_id) else {
        return;
    };
    unsafe {
        resume(envoy, stream, |stream, exchange| {
            stream.on_wake(exchange, reason)
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_http_filter_http_callout_done(
    envoy: Envoy,
    stream: *const StreamCell,
    callout_id: u64,
    _result: u32,
    headers: *const Header,
    header_count: usize,
    chunks: *const Buffer,
    chunk_count: usize,
) {
    // A callout may fail before the step that sends it has returned, while the stream is still
    // borrowed. That step learns of the failure from `send_callout` instead.
    if let Some(cell) = unsafe { stream.as_ref() }
        && cell.try_borrow_mut().is_err()
    {
        return;
    }

    let mut response_headers = Vec::with_capacity(header_count);
    for index in 0..header_count {
        let header = unsafe { *headers.add(index) };
        response_headers.push(unsafe { header.to_text() });
    }
    let mut body = Vec::new();
    for index in 0..chunk_count {
        let chunk = unsafe { *chunks.add(index) };
        body.extend_from_slice(unsafe { chunk.bytes() });
    }

    unsafe {
        resume(envoy, stream, |stream, exchange| {
            stream.on_callout_done(exchange, callout_id, &response_headers, &body)
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_http_filter_response_headers(
    envoy: Envoy,
    stream: *const StreamCell,
    end_of_stream: bool,
) -> u32 {
    unsafe {
        run_step(envoy, stream, |stream, exchange| {
            stream.on_response_headers(exchange, end_of_stream)
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_http_filter_response_body(
    envoy: Envoy,
    stream: *const StreamCell,
    end_of_stream: bool,
) -> u32 {
    unsafe {
        run_step(envoy, stream, |stream, exchange| {
            stream.on_response_body(exchange, end_of_stream)
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_http_filter_response_trailers(
    envoy: Envoy,
    stream: *const StreamCell,
) -> u32 {
    unsafe { run_step(envoy, stream, Stream::on_response_trailers) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_http_filter_local_reply(
    envoy: Envoy,
    stream: *const StreamCell,
    _status: u32,
    details: Buffer,
    _reset_imminent: bool,
) -> u32 {
    let details = String::from_utf8_lossy(unsafe { details.bytes() });
    unsafe { run_step(envoy, stream, |stream, _| stream.on_local_reply(&details)) };
    CONTINUE
}

unused_hooks! {
    envoy_dynamic_module_on_http_filter_stream_complete
    envoy_dynamic_module_on_http_filter_http_stream_headers
    envoy_dynamic_module_on_http_filter_http_stream_data
    envoy_dynamic_module_on_http_filter_http_stream_trailers
    envoy_dynamic_module_on_http_filter_http_stream_complete
    envoy_dynamic_module_on_http_filter_http_stream_reset
    envoy_dynamic_module_on_http_filter_downstream_above_write_buffer_high_watermark
    envoy_dynamic_module_on_http_filter_downstream_below_write_buffer_low_watermark
}

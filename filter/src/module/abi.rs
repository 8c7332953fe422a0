//! Envoy's dynamic module ABI (`source/extensions/dynamic_modules/abi/abi.h`), as far as Bowline uses it.
//!
//! All of the filter's `unsafe` is here, and rests on three promises of that header: a pointer that a hook returned
//! comes back unchanged until its `destroy` hook; a stream's hooks run on one thread; and a buffer from Envoy is valid
//! until the hook returns or the headers change.
#![allow(unsafe_code)]

use std::borrow::Cow;
use std::cell::RefCell;
use std::ffi::{c_char, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::{null, null_mut};

use serde::de::DeserializeOwned;

use super::connection::{Connection, Rules};
use super::stream::{Route, Stream};
use crate::policy::Policy;
use crate::reply::{Problem, Reason, Reply};
use crate::{DIRECT_FILTER, Headers};

const CONTINUE: u32 = 0;
const STOP: u32 = 1;
const LOG_WARN: u32 = 3;
const ATTRIBUTE_PEER_URI_SAN: u32 = 37;
const EVENT_CONNECTED: u32 = 2;
const CLOSE_NO_FLUSH: u32 = 1;

#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Side {
    Request = 0,
    Response = 2,
    ResponseTrailers = 3,
}

#[derive(Clone, Copy)]
#[repr(C)]
struct Buffer(*const u8, usize);

impl Buffer {
    const NULL: Self = Self(null(), 0);

    fn of(bytes: &[u8]) -> Self {
        Self(bytes.as_ptr(), bytes.len())
    }

    /// The caller chooses a lifetime within the buffer's.
    unsafe fn bytes<'a>(self) -> &'a [u8] {
        if self.0.is_null() { &[] } else { unsafe { std::slice::from_raw_parts(self.0, self.1) } }
    }
}

#[derive(Clone, Copy)]
#[repr(C)]
struct Header(Buffer, Buffer);

type Envoy = *mut c_void;
type State = RefCell<Stream>;

unsafe extern "C" {
    fn envoy_dynamic_module_callback_log(level: u32, message: Buffer);
    fn envoy_dynamic_module_callback_get_most_specific_route_config(envoy: Envoy) -> *const c_void;
    fn envoy_dynamic_module_callback_http_clear_route_cache(envoy: Envoy);
    fn envoy_dynamic_module_callback_http_filter_get_attribute_string(envoy: Envoy, id: u32, out: *mut Buffer) -> bool;
    fn envoy_dynamic_module_callback_http_get_headers_size(envoy: Envoy, side: Side) -> usize;
    fn envoy_dynamic_module_callback_http_get_headers(envoy: Envoy, side: Side, out: *mut Header) -> bool;
    fn envoy_dynamic_module_callback_http_set_header(envoy: Envoy, side: Side, name: Buffer, value: Buffer) -> bool;
    fn envoy_dynamic_module_callback_network_filter_get_ssl_uri_sans_size(envoy: Envoy) -> usize;
    fn envoy_dynamic_module_callback_network_filter_get_ssl_uri_sans(envoy: Envoy, out: *mut Buffer) -> bool;
    fn envoy_dynamic_module_callback_network_filter_close(envoy: Envoy, how: u32);
    fn envoy_dynamic_module_callback_http_get_header(
        envoy: Envoy,
        side: Side,
        name: Buffer,
        out: *mut Buffer,
        index: usize,
        count: *mut usize,
    ) -> bool;
    fn envoy_dynamic_module_callback_http_send_response(
        envoy: Envoy,
        status: u32,
        headers: *const Header,
        header_count: usize,
        body: Buffer,
        details: Buffer,
    );
}

pub fn warn(message: &str) {
    unsafe { envoy_dynamic_module_callback_log(LOG_WARN, Buffer::of(message.as_bytes())) }
}

/// Envoy's side of one stream, for the length of one hook. Changes take `&mut self`, which ends borrowed values.
pub struct Exchange(Envoy);

impl Exchange {
    pub fn route(&self) -> Option<Route> {
        unsafe { envoy_dynamic_module_callback_get_most_specific_route_config(self.0).cast::<Route>().as_ref() }
            .cloned()
    }

    /// Makes Envoy choose the route again, from the headers as they are now.
    pub fn reroute(&mut self) {
        unsafe { envoy_dynamic_module_callback_http_clear_route_cache(self.0) }
    }

    /// The URI in the certificate that the peer presented.
    pub fn peer_id(&self) -> Option<String> {
        let mut id = Buffer::NULL;
        unsafe {
            envoy_dynamic_module_callback_http_filter_get_attribute_string(self.0, ATTRIBUTE_PEER_URI_SAN, &mut id)
        }
        .then(|| String::from_utf8_lossy(unsafe { id.bytes() }).into_owned())
    }

    /// One line of a header, and how many lines it has.
    fn line(&self, side: Side, name: &str, index: usize) -> Option<(&[u8], usize)> {
        let (name, mut value, mut count) = (Buffer::of(name.as_bytes()), Buffer::NULL, 0);
        unsafe { envoy_dynamic_module_callback_http_get_header(self.0, side, name, &mut value, index, &mut count) }
            .then(|| (unsafe { value.bytes() }, count))
    }

    pub fn first(&self, side: Side, name: &str) -> Option<&[u8]> {
        self.line(side, name, 0).map(|(value, _)| value)
    }

    pub fn number(&self, side: Side, name: &str) -> Option<u16> {
        str::from_utf8(self.first(side, name)?).ok()?.parse().ok()
    }

    fn joined(&self, side: Side, name: &str) -> Option<Cow<'_, [u8]>> {
        let (first, count) = self.line(side, name, 0)?;
        let mut joined = Cow::from(first);
        for (line, _) in (1..count).filter_map(|index| self.line(side, name, index)) {
            joined.to_mut().extend(b",".iter().chain(line));
        }
        Some(joined)
    }

    fn replace(&mut self, side: Side, name: &[u8], value: Buffer) {
        unsafe { envoy_dynamic_module_callback_http_set_header(self.0, side, Buffer::of(name), value) };
    }

    pub fn set(&mut self, side: Side, name: &str, value: &[u8]) {
        self.replace(side, name.as_bytes(), Buffer::of(value));
    }

    /// Adds to a header that is a list.
    pub fn append(&mut self, side: Side, name: &str, value: &str) {
        match self.joined(side, name).map(|list| [&list, b", ".as_slice(), value.as_bytes()].concat()) {
            Some(list) => self.set(side, name, &list),
            None => self.set(side, name, value.as_bytes()),
        }
    }

    pub fn remove(&mut self, side: Side, name: &str) {
        self.replace(side, name.as_bytes(), Buffer::NULL);
    }

    /// Removes the headers that only a proxy may set. CGI-style servers read `_` as `-`, so that spelling goes too.
    pub fn remove_reserved(&mut self, side: Side, except: Option<&str>) {
        let count = unsafe { envoy_dynamic_module_callback_http_get_headers_size(self.0, side) };
        let mut headers = vec![Header(Buffer::NULL, Buffer::NULL); count];
        unsafe { envoy_dynamic_module_callback_http_get_headers(self.0, side, headers.as_mut_ptr()) };
        let reserved: Vec<Vec<u8>> = (headers.iter().map(|Header(name, _)| unsafe { name.bytes() }))
            .filter(|name| [b"bowline-", b"bowline_", b"x-envoy-"].iter().any(|prefix| name.starts_with(*prefix)))
            .filter(|name| Some(*name) != except.map(str::as_bytes))
            .map(Vec::from)
            .collect();
        reserved.iter().for_each(|name| self.replace(side, name, Buffer::NULL));
    }

    fn send(self, reply: &Reply) {
        let text = |text: &str| Buffer::of(text.as_bytes());
        let headers: Vec<_> = reply.headers.iter().map(|(name, value)| Header(text(name), text(value))).collect();
        let (status, body, details) = (reply.status.into(), text(&reply.body), text(reply.reason.as_str()));
        unsafe {
            envoy_dynamic_module_callback_http_send_response(
                self.0,
                status,
                headers.as_ptr(),
                headers.len(),
                body,
                details,
            );
        }
    }
}

impl Headers for Exchange {
    fn get(&self, name: &str) -> Option<Cow<'_, [u8]>> {
        self.joined(Side::Request, if name == "host" { ":authority" } else { name })
    }
}

/// Runs a step of the stream. Sending a reply calls other hooks, so it happens once the stream is no longer borrowed.
unsafe fn step(
    envoy: Envoy,
    state: *const State,
    step: impl FnOnce(&mut Stream, &mut Exchange) -> Option<Reply>,
) -> u32 {
    let Some(state) = (unsafe { state.as_ref() }) else { return STOP };
    let run = AssertUnwindSafe(|| step(&mut state.borrow_mut(), &mut Exchange(envoy)));
    // A request whose checks did not finish must not pass.
    let broken = |_| Some(Problem::new(500, Reason::UpstreamFailed, "The proxy failed.".into()).into_reply(false));
    let Some(reply) = catch_unwind(run).unwrap_or_else(broken) else { return CONTINUE };
    Exchange(envoy).send(&reply);
    STOP
}

/// A null pointer makes Envoy reject the update.
unsafe fn load<P: DeserializeOwned, T>(json: Buffer, join: fn(P) -> T) -> *mut T {
    let json = unsafe { json.bytes() };
    match catch_unwind(|| serde_json::from_slice(json).map(join)) {
        Ok(Ok(loaded)) => return Box::into_raw(Box::new(loaded)),
        Ok(Err(error)) => warn(&format!("cannot read a policy ({error}); restart the pod to update its sidecar")),
        Err(_) => warn("cannot load a policy"),
    }
    null_mut()
}

/// Closes the connection unless it is allowed.
unsafe fn enforce(envoy: Envoy, connection: *const Connection) -> u32 {
    if catch_unwind(AssertUnwindSafe(|| unsafe { &*connection }.is_allowed())).unwrap_or(false) {
        return CONTINUE;
    }
    unsafe { envoy_dynamic_module_callback_network_filter_close(envoy, CLOSE_NO_FLUSH) };
    STOP
}

unsafe fn destroy<T>(pointer: *mut T) {
    if !pointer.is_null() {
        let _ = catch_unwind(AssertUnwindSafe(|| drop(unsafe { Box::from_raw(pointer) })));
    }
}

#[unsafe(no_mangle)]
extern "C" fn envoy_dynamic_module_on_program_init() -> *const c_char {
    c"v0.2.0".as_ptr()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_http_filter_config_new(_: Envoy, name: Buffer, _: Buffer) -> *mut bool {
    Box::into_raw(Box::new(unsafe { name.bytes() } == DIRECT_FILTER.as_bytes()))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_http_filter_config_destroy(direct: *mut bool) {
    unsafe { destroy(direct) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_http_filter_per_route_config_new(_: Buffer, json: Buffer) -> *mut Route {
    unsafe { load(json, <Route as From<Policy>>::from) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_http_filter_per_route_config_destroy(route: *mut Route) {
    unsafe { destroy(route) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_http_filter_new(direct: *const bool, _: Envoy) -> *mut State {
    Box::into_raw(Box::new(RefCell::new(Stream::new(unsafe { *direct }))))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_http_filter_destroy(state: *mut State) {
    unsafe { destroy(state) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_http_filter_request_headers(
    envoy: Envoy,
    state: *const State,
    _: bool,
) -> u32 {
    unsafe { step(envoy, state, Stream::on_request) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_http_filter_response_headers(
    envoy: Envoy,
    state: *const State,
    _: bool,
) -> u32 {
    unsafe { step(envoy, state, Stream::on_response) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_http_filter_response_trailers(envoy: Envoy, state: *const State) -> u32 {
    let on_trailers = |stream: &mut Stream, exchange: &mut Exchange| {
        stream.on_trailers(exchange);
        None
    };
    unsafe { step(envoy, state, on_trailers) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_http_filter_local_reply(
    envoy: Envoy,
    state: *const State,
    _status: u32,
    details: Buffer,
    _reset_imminent: bool,
) -> u32 {
    let details = String::from_utf8_lossy(unsafe { details.bytes() });
    let on_local_reply = |stream: &mut Stream, _: &mut Exchange| {
        stream.on_local_reply(&details);
        None
    };
    unsafe { step(envoy, state, on_local_reply) };
    CONTINUE
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_network_filter_config_new(
    _: Envoy,
    _: Buffer,
    json: Buffer,
) -> *mut Rules {
    unsafe { load(json, Rules::load) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_network_filter_config_destroy(rules: *mut Rules) {
    unsafe { destroy(rules) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_network_filter_new(rules: *const Rules, _: Envoy) -> *mut Connection {
    Box::into_raw(Box::new(Connection::new(unsafe { &*rules })))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_network_filter_destroy(connection: *mut Connection) {
    unsafe { destroy(connection) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_network_filter_event(
    envoy: Envoy,
    connection: *const Connection,
    event: u32,
) {
    if event == EVENT_CONNECTED {
        let mut id = Buffer::NULL;
        // An SVID has exactly one URI.
        if unsafe {
            envoy_dynamic_module_callback_network_filter_get_ssl_uri_sans_size(envoy) == 1
                && envoy_dynamic_module_callback_network_filter_get_ssl_uri_sans(envoy, &mut id)
        } {
            unsafe { (*connection).identify(String::from_utf8_lossy(id.bytes()).into_owned()) };
        }
        unsafe { enforce(envoy, connection) };
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_network_filter_read(
    envoy: Envoy,
    connection: *const Connection,
    _: usize,
    _: bool,
) -> u32 {
    unsafe { enforce(envoy, connection) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn envoy_dynamic_module_on_network_filter_write(
    envoy: Envoy,
    connection: *const Connection,
    _: usize,
    _: bool,
) -> u32 {
    unsafe { enforce(envoy, connection) }
}

/// Hooks that Envoy requires and Bowline has no use for. The C calling convention lets them ignore their arguments.
macro_rules! unused_hooks {
    ($($name:ident)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name() -> u32 {
            CONTINUE
        }
    )*};
}

unused_hooks! {
    envoy_dynamic_module_on_network_filter_new_connection
    envoy_dynamic_module_on_http_filter_request_body
    envoy_dynamic_module_on_http_filter_request_trailers
    envoy_dynamic_module_on_http_filter_response_body
    envoy_dynamic_module_on_http_filter_stream_complete
    envoy_dynamic_module_on_http_filter_scheduled
    envoy_dynamic_module_on_http_filter_http_callout_done
    envoy_dynamic_module_on_http_filter_http_stream_headers
    envoy_dynamic_module_on_http_filter_http_stream_data
    envoy_dynamic_module_on_http_filter_http_stream_trailers
    envoy_dynamic_module_on_http_filter_http_stream_complete
    envoy_dynamic_module_on_http_filter_http_stream_reset
    envoy_dynamic_module_on_http_filter_downstream_above_write_buffer_high_watermark
    envoy_dynamic_module_on_http_filter_downstream_below_write_buffer_low_watermark
}

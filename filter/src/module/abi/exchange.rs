//! Safe access to one HTTP request and its response inside Envoy.

use std::borrow::Cow;
use std::net::IpAddr;
use std::ptr::null_mut;
use std::str::FromStr;

use serde::Serialize;

use super::types::{Buffer, Envoy, Header, SUCCESS};
use super::waker::{WakeReason, Waker};
use crate::reply::{HeaderList, Reply};
use crate::{AGENT_CLUSTER, Headers, NOTES, RESERVED_PREFIXES, STORED_NOTE, client};

const ATTRIBUTE_PEER_URI_SAN: u32 = 37;

/// Which body to read. The numbers are Envoy's.
#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Body {
    /// The piece of the request's body that the hook was called for.
    RequestChunk = 0,
    /// All that Envoy holds of the request's body.
    BufferedRequest = 1,
    /// The piece of the response's body that the hook was called for.
    ResponseChunk = 2,
}

/// Which headers to read or change. The numbers are Envoy's.
#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Side {
    Request = 0,
    Response = 2,
    ResponseTrailers = 3,
}

unsafe extern "C" {
    fn envoy_dynamic_module_callback_http_clear_route_cache(envoy: Envoy);
    fn envoy_dynamic_module_callback_http_filter_get_attribute_string(
        envoy: Envoy,
        id: u32,
        out: *mut Buffer,
    ) -> bool;
    fn envoy_dynamic_module_callback_http_get_headers_size(envoy: Envoy, side: Side) -> usize;
    fn envoy_dynamic_module_callback_http_get_headers(
        envoy: Envoy,
        side: Side,
        out: *mut Header,
    ) -> bool;
    fn envoy_dynamic_module_callback_http_set_header(
        envoy: Envoy,
        side: Side,
        name: Buffer,
        value: Buffer,
    ) -> bool;
    fn envoy_dynamic_module_callback_http_get_body_size(envoy: Envoy, body: Body) -> usize;
    fn envoy_dynamic_module_callback_http_get_body_chunks_size(envoy: Envoy, body: Body) -> usize;
    fn envoy_dynamic_module_callback_http_get_body_chunks(
        envoy: Envoy,
        body: Body,
        out: *mut Buffer,
    ) -> bool;
    fn envoy_dynamic_module_callback_http_get_downstream_direct_remote_address(
        envoy: Envoy,
        out: *mut Buffer,
    ) -> bool;
    fn envoy_dynamic_module_callback_http_get_filter_state_bytes(
        envoy: Envoy,
        key: Buffer,
        out: *mut Buffer,
    ) -> bool;
    fn envoy_dynamic_module_callback_http_get_cluster_host_count(
        envoy: Envoy,
        priority: u32,
        total: *mut usize,
        healthy: *mut usize,
        degraded: *mut usize,
    ) -> bool;
    fn envoy_dynamic_module_callback_http_set_dynamic_metadata_string(
        envoy: Envoy,
        namespace: Buffer,
        key: Buffer,
        value: Buffer,
    );
    fn envoy_dynamic_module_callback_http_filter_send_go_away_and_close(
        envoy: Envoy,
        graceful: bool,
    );
    fn envoy_dynamic_module_callback_http_filter_http_callout(
        envoy: Envoy,
        id: *mut u64,
        cluster: Buffer,
        headers: *const Header,
        header_count: usize,
        body: Buffer,
        timeout_ms: u64,
    ) -> u32;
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

/// Envoy's side of one stream, for the length of one hook.
///
/// A header's value borrows from Envoy, and is valid only until the headers change. Every method
/// that changes them takes `&mut self`, so the borrow checker ends such borrows first.
pub struct Exchange(pub(super) Envoy);

// The route, the connection and the stream.
impl Exchange {
    /// Makes Envoy choose the route again, from the headers as they are now.
    pub fn reroute(&mut self) {
        unsafe { envoy_dynamic_module_callback_http_clear_route_cache(self.0) }
    }

    /// The URI in the certificate that the peer presented, which is its SPIFFE ID.
    pub fn peer_id(&self) -> Option<String> {
        let mut id = Buffer::NULL;
        let is_present = unsafe {
            envoy_dynamic_module_callback_http_filter_get_attribute_string(
                self.0,
                ATTRIBUTE_PEER_URI_SAN,
                &mut id,
            )
        };
        if !is_present {
            return None;
        }
        Some(unsafe { id.to_text() })
    }

    /// The address of the other end of the connection, whatever the headers say.
    pub fn peer_ip(&self) -> Option<IpAddr> {
        let mut address = Buffer::NULL;
        unsafe {
            envoy_dynamic_module_callback_http_get_downstream_direct_remote_address(
                self.0,
                &mut address,
            )
        };
        client::parse(unsafe { address.bytes() })
    }

    /// The address in the PROXY header that the connection started with, if it had one.
    pub fn proxied_peer_ip(&self) -> Option<IpAddr> {
        let key = Buffer::from_text(crate::PROXIED_PEER_KEY);
        let mut address = Buffer::NULL;
        let is_present = unsafe {
            envoy_dynamic_module_callback_http_get_filter_state_bytes(self.0, key, &mut address)
        };
        if !is_present {
            return None;
        }
        client::parse(unsafe { address.bytes() })
    }

    /// Whether the route's cluster has an endpoint that is not ejected.
    pub fn has_endpoints(&self) -> bool {
        let priority = 0;
        let mut healthy = 0;
        unsafe {
            envoy_dynamic_module_callback_http_get_cluster_host_count(
                self.0,
                priority,
                null_mut(),
                &mut healthy,
                null_mut(),
            )
        };
        healthy > 0
    }

    /// Leaves a value in Envoy's dynamic metadata, where the access log reads it.
    pub fn note_for_log(&self, key: &str, value: &str) {
        let namespace = Buffer::from_text(NOTES);
        let key = Buffer::from_text(key);
        let value = Buffer::from_text(value);
        unsafe {
            envoy_dynamic_module_callback_http_set_dynamic_metadata_string(
                self.0, namespace, key, value,
            )
        }
    }

    pub fn waker(&self, reason: WakeReason) -> Waker {
        // SAFETY: An `Exchange` exists only during the hook that it was made for.
        unsafe { Waker::new(self.0, reason) }
    }

    /// Makes the client open a new connection for its next request. The requests that are under way
    /// continue.
    pub fn drain_connection(&self) {
        let graceful = true;
        unsafe {
            envoy_dynamic_module_callback_http_filter_send_go_away_and_close(self.0, graceful)
        }
    }

    /// Sends a separate HTTP request to a cluster, which Envoy calls a callout. If this returns an
    /// ID, a later hook gets that ID with the response, or with the failure.
    pub fn send_callout(
        &self,
        cluster: &str,
        headers: &[(impl AsRef<str>, impl AsRef<str>)],
        body: &[u8],
        timeout_ms: u64,
    ) -> Option<u64> {
        let headers = lend_headers(headers);
        let mut callout_id = 0;
        let result = unsafe {
            envoy_dynamic_module_callback_http_filter_http_callout(
                self.0,
                &mut callout_id,
                Buffer::from_text(cluster),
                headers.as_ptr(),
                headers.len(),
                Buffer::from_bytes(body),
                timeout_ms,
            )
        };
        if result != SUCCESS {
            return None;
        }
        Some(callout_id)
    }

    /// Posts a question to the pod's agent as JSON. Returns whether it was sent.
    pub fn ask_agent(&self, path: &str, question: &impl Serialize, timeout_ms: u64) -> bool {
        let headers = agent_headers(path);
        let body = serde_json::to_vec(question).unwrap_or_default();
        self.send_callout(AGENT_CLUSTER, &headers, &body, timeout_ms)
            .is_some()
    }

    /// Answers the request. This consumes the exchange, since Envoy may destroy the stream at once.
    pub(super) fn send_reply(self, reply: &Reply) {
        if reply.reason.is_none() && reply.status >= 400 {
            self.note_for_log(STORED_NOTE, "true");
        }

        let headers = lend_headers(&reply.headers);
        let details = match reply.reason {
            Some(reason) => reason.as_str(),
            None => "bowline",
        };
        unsafe {
            envoy_dynamic_module_callback_http_send_response(
                self.0,
                reply.status.into(),
                headers.as_ptr(),
                headers.len(),
                Buffer::from_bytes(&reply.body),
                Buffer::from_text(details),
            );
        }
    }
}

// Bodies.
impl Exchange {
    pub fn body_size(&self, body: Body) -> u64 {
        unsafe { envoy_dynamic_module_callback_http_get_body_size(self.0, body) as u64 }
    }

    /// Appends the body to `destination`.
    pub fn copy_body(&self, body: Body, destination: &mut Vec<u8>) {
        let count =
            unsafe { envoy_dynamic_module_callback_http_get_body_chunks_size(self.0, body) };
        let mut chunks = vec![Buffer::NULL; count];
        unsafe {
            envoy_dynamic_module_callback_http_get_body_chunks(self.0, body, chunks.as_mut_ptr())
        };

        for chunk in chunks {
            destination.extend_from_slice(unsafe { chunk.bytes() });
        }
    }
}

/// One line of a header.
struct HeaderLine<'a> {
    value: &'a [u8],
    /// How many lines the header has in all.
    line_count: usize,
}

// Reading headers.
impl Exchange {
    /// The first line of a header.
    pub fn header(&self, side: Side, name: &str) -> Option<&[u8]> {
        Some(self.header_line(side, name, 0)?.value)
    }

    pub fn has_request_header(&self, name: &str) -> bool {
        self.header(Side::Request, name).is_some()
    }

    pub fn request_method(&self) -> &[u8] {
        self.header(Side::Request, ":method").unwrap_or_default()
    }

    /// The request's path with its query.
    pub fn request_target(&self) -> &[u8] {
        self.header(Side::Request, ":path").unwrap_or_default()
    }

    /// The first line of a header, parsed as a number.
    pub fn number<T: FromStr>(&self, side: Side, name: &str) -> Option<T> {
        let text = str::from_utf8(self.header(side, name)?).ok()?;
        text.parse().ok()
    }

    /// The name and the value of every line of every header.
    pub fn header_lines(&self, side: Side) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.raw_headers(side)
            .into_iter()
            .map(|header| unsafe { (header.name.bytes(), header.value.bytes()) })
    }

    /// Copies all headers. Bytes that are not UTF-8 become U+FFFD.
    pub fn copy_headers(&self, side: Side) -> HeaderList {
        self.raw_headers(side)
            .into_iter()
            .map(|header| unsafe { header.to_text() })
            .collect()
    }

    /// All lines of a header, joined with commas. A single line is not copied.
    fn joined_header(&self, side: Side, name: &str) -> Option<Cow<'_, [u8]>> {
        let first = self.header_line(side, name, 0)?;
        let mut joined = Cow::from(first.value);
        for index in 1..first.line_count {
            if let Some(line) = self.header_line(side, name, index) {
                joined.to_mut().extend(b",".iter().chain(line.value));
            }
        }
        Some(joined)
    }

    fn header_line(&self, side: Side, name: &str, index: usize) -> Option<HeaderLine<'_>> {
        let name = Buffer::from_text(name);
        let mut value = Buffer::NULL;
        let mut line_count = 0;
        let is_present = unsafe {
            envoy_dynamic_module_callback_http_get_header(
                self.0,
                side,
                name,
                &mut value,
                index,
                &mut line_count,
            )
        };
        if !is_present {
            return None;
        }

        let value = unsafe { value.bytes() };
        Some(HeaderLine { value, line_count })
    }

    fn raw_headers(&self, side: Side) -> Vec<Header> {
        let count = unsafe { envoy_dynamic_module_callback_http_get_headers_size(self.0, side) };
        let mut headers = vec![Header::NULL; count];
        unsafe {
            envoy_dynamic_module_callback_http_get_headers(self.0, side, headers.as_mut_ptr())
        };
        headers
    }
}

// Changing headers.
impl Exchange {
    pub fn set_header(&mut self, side: Side, name: &str, value: &[u8]) {
        self.replace_header(side, name.as_bytes(), Buffer::from_bytes(value));
    }

    /// Adds an item to a header that is a comma-separated list.
    pub fn append_to_header(&mut self, side: Side, name: &str, item: &str) {
        let Some(list) = self.joined_header(side, name) else {
            self.set_header(side, name, item.as_bytes());
            return;
        };
        let longer_list = [&list, b", ".as_slice(), item.as_bytes()].concat();
        self.set_header(side, name, &longer_list);
    }

    pub fn remove_header(&mut self, side: Side, name: &str) {
        self.replace_header(side, name.as_bytes(), Buffer::NULL);
    }

    /// Removes a header, and returns its first line.
    pub fn take_header(&mut self, side: Side, name: &str) -> Option<Vec<u8>> {
        let value = self.header(side, name)?.to_vec();
        self.remove_header(side, name);
        Some(value)
    }

    /// Removes the headers that only a proxy may set, except those in `keep`. A name in `keep` that
    /// ends in `*` is a prefix.
    pub fn remove_reserved_headers(&mut self, side: Side, keep: &[&str]) {
        self.remove_headers_where(side, |name| {
            is_reserved(name) && !keep.iter().any(|pattern| matches_pattern(name, pattern))
        });
    }

    pub fn remove_headers_where(&mut self, side: Side, is_unwanted: impl Fn(&[u8]) -> bool) {
        // The names are copied first, since removing a header invalidates Envoy's buffers.
        let mut unwanted_names = Vec::new();
        for (name, _) in self.header_lines(side) {
            if is_unwanted(name) {
                unwanted_names.push(name.to_vec());
            }
        }

        for name in unwanted_names {
            self.replace_header(side, &name, Buffer::NULL);
        }
    }

    /// Replaces all lines of a header. A null `value` removes the header.
    fn replace_header(&mut self, side: Side, name: &[u8], value: Buffer) {
        let name = Buffer::from_bytes(name);
        unsafe { envoy_dynamic_module_callback_http_set_header(self.0, side, name, value) };
    }
}

impl Headers for Exchange {
    fn get(&self, name: &str) -> Option<Cow<'_, [u8]>> {
        self.joined_header(Side::Request, name_in_envoy(name))
    }

    fn first_line(&self, name: &str) -> Option<Cow<'_, [u8]>> {
        self.header(Side::Request, name_in_envoy(name))
            .map(Cow::from)
    }
}

/// Envoy keeps `Host` under its HTTP/2 name.
fn name_in_envoy(header: &str) -> &str {
    if header == "host" {
        ":authority"
    } else {
        header
    }
}

/// The headers of a question to the pod's agent.
pub(super) fn agent_headers(path: &str) -> [(&str, &str); 3] {
    [
        (":method", "POST"),
        (":path", path),
        (":authority", AGENT_CLUSTER),
    ]
}

/// The result points into `headers`, so Envoy must be given it while they are still alive.
pub(super) fn lend_headers(headers: &[(impl AsRef<str>, impl AsRef<str>)]) -> Vec<Header> {
    headers
        .iter()
        .map(|(name, value)| Header::from_text(name.as_ref(), value.as_ref()))
        .collect()
}

fn is_reserved(name: &[u8]) -> bool {
    RESERVED_PREFIXES
        .iter()
        .any(|prefix| name.starts_with(prefix.as_bytes()))
}

fn matches_pattern(name: &[u8], pattern: &str) -> bool {
    match pattern.strip_suffix('*') {
        Some(prefix) => name.starts_with(prefix.as_bytes()),
        None => name == pattern.as_bytes(),
    }
}

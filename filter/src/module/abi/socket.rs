//! Safe access to a captured connection, before Envoy chooses its filter chain.

use std::net::{IpAddr, SocketAddr};

use serde::Serialize;

use super::exchange::{agent_headers, lend_headers};
use super::types::{Buffer, Envoy, Header, SUCCESS};
use crate::AGENT_CLUSTER;

unsafe extern "C" {
    fn envoy_dynamic_module_callback_listener_filter_get_original_dst(
        envoy: Envoy,
        ip: *mut Buffer,
        port: *mut u32,
    ) -> bool;
    fn envoy_dynamic_module_callback_listener_filter_set_detected_transport_protocol(
        envoy: Envoy,
        name: Buffer,
    );
    fn envoy_dynamic_module_callback_listener_filter_restore_local_address(
        envoy: Envoy,
        ip: Buffer,
        port: u32,
        is_ipv6: bool,
    ) -> bool;
    fn envoy_dynamic_module_callback_listener_filter_http_callout(
        envoy: Envoy,
        id: *mut u64,
        cluster: Buffer,
        headers: *const Header,
        header_count: usize,
        body: Buffer,
        timeout_ms: u64,
    ) -> u32;
    fn envoy_dynamic_module_callback_listener_filter_continue_filter_chain(
        envoy: Envoy,
        success: bool,
    );
    fn envoy_dynamic_module_callback_listener_filter_close_socket(envoy: Envoy, details: Buffer);
}

pub struct Socket(pub(super) Envoy);

impl Socket {
    /// Where the connection was going before it was captured.
    pub fn original_destination(&self) -> Option<SocketAddr> {
        let mut ip = Buffer::NULL;
        let mut port = 0;
        unsafe {
            envoy_dynamic_module_callback_listener_filter_get_original_dst(
                self.0, &mut ip, &mut port,
            )
        };

        let ip_text = str::from_utf8(unsafe { ip.bytes() }).ok()?;
        let ip: IpAddr = ip_text.parse().ok()?;
        let port = u16::try_from(port).ok()?;
        Some(SocketAddr::new(ip, port))
    }

    pub fn set_local_address(&mut self, address: SocketAddr) {
        let ip = address.ip().to_string();
        unsafe {
            envoy_dynamic_module_callback_listener_filter_restore_local_address(
                self.0,
                Buffer::from_text(&ip),
                address.port().into(),
                address.is_ipv6(),
            )
        };
    }

    /// Posts a question to the pod's agent as JSON. Returns whether it was sent.
    pub fn ask_agent(&mut self, path: &str, question: &impl Serialize, timeout_ms: u64) -> bool {
        let lines = agent_headers(path);
        let headers = lend_headers(&lines);
        let body = serde_json::to_vec(question).unwrap_or_default();
        let result = unsafe {
            envoy_dynamic_module_callback_listener_filter_http_callout(
                self.0,
                &mut 0,
                Buffer::from_text(AGENT_CLUSTER),
                headers.as_ptr(),
                headers.len(),
                Buffer::from_bytes(&body),
                timeout_ms,
            )
        };
        result == SUCCESS
    }

    /// Ends the wait of a connection, which either goes on or is closed. This consumes the socket,
    /// since Envoy may destroy the filter at once.
    pub(super) fn resume(self, goes_on: bool) {
        unsafe {
            envoy_dynamic_module_callback_listener_filter_continue_filter_chain(self.0, goes_on)
        }
    }

    /// Closes a connection that has not had to wait.
    pub(super) fn close(self) {
        let details = Buffer::from_text("bowline");
        unsafe { envoy_dynamic_module_callback_listener_filter_close_socket(self.0, details) }
    }

    /// Sets the name that a filter chain's `transport_protocol` is matched against.
    pub fn set_transport_protocol(&mut self, name: &str) {
        unsafe {
            envoy_dynamic_module_callback_listener_filter_set_detected_transport_protocol(
                self.0,
                Buffer::from_text(name),
            )
        }
    }
}

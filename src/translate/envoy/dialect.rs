//! What proxies of an earlier release get in place of the current configuration.
//!
//! Such sidecars keep running for weeks after an upgrade, and must get only what their native
//! filter understands. Their listeners stay byte for byte as in their release, because a changed
//! listener would close their connections, and because their guards rely on Envoy to normalise
//! paths. Their clusters and routes get every change that needs no support from the filter.

use envoy_types::pb::envoy::extensions::filters::network::http_connection_manager::v3::HttpConnectionManager;

use super::codec::HeaderLimits;
use super::manager::Hop;
use super::proto::{core, flag, number};
use crate::model::Mesh;
use crate::model::policy::{Gate, Outbound, Policy};

/// The release whose configuration a proxy understands. The proxy's agent names its dialect when it
/// connects.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dialect {
    /// The first release of Bowline.
    First,
    /// This release.
    Current,
}

/// The proxies that resources are encoded for: their mesh and their release.
#[derive(Clone, Copy)]
pub(super) struct Target<'a> {
    pub mesh: &'a Mesh,
    pub dialect: Dialect,
}

impl Dialect {
    /// Removes the fields that this dialect's native filter does not know, and would refuse. That
    /// filter loses none of its guards by this.
    pub(super) fn adapt(self, mut policy: Policy) -> Policy {
        if self == Self::Current {
            return policy;
        }

        match &mut policy {
            Policy::Outbound(outbound) => remove_newer_fields(outbound),
            Policy::Edge {
                rule,
                cors,
                single_pass,
                ..
            } => {
                *rule = None;
                *cors = None;
                *single_pass = None;
            }
            Policy::Traced => policy = Policy::Forward,
            Policy::Inbound(_)
            | Policy::Rule(_)
            | Policy::Exit
            | Policy::Forward
            | Policy::Refuse { .. }
            | Policy::Report => {}
        }
        policy
    }
}

/// Removes what was added to an outbound policy after the first release.
fn remove_newer_fields(outbound: &mut Outbound) {
    outbound.protection.failure_grpc_codes = None;
    for protection in outbound.version_protection.values_mut() {
        protection.failure_grpc_codes = None;
    }

    // This lists the fields to keep, so that a field which is added later is left out.
    if let Some(mut current) = outbound.gate.take() {
        if let Some(auth) = &mut current.guards.auth {
            auth.client_certificates = None;
        }
        outbound.gate = Some(Gate {
            guards: current.guards,
            limits: current.limits,
            cache: current.cache,
            aggregates: current.aggregates,
            translates: current.translates,
            ..Gate::default()
        });
    }
}

/// Undoes every setting of the HTTP connection manager that has changed since the first release.
///
/// The values are written out and not shared with `codec`, because they must never change.
pub(super) fn first_release_manager(
    current: HttpConnectionManager,
    hop: Hop,
) -> HttpConnectionManager {
    let mut http2 = core::Http2ProtocolOptions {
        allow_connect: true,
        ..Default::default()
    };
    let mut headers = HeaderLimits {
        kib: 96,
        lines: 300,
    };
    if hop.is_edge() {
        http2.max_concurrent_streams = number(128_u32);
        http2.initial_stream_window_size = number(256_u32 << 10);
        http2.initial_connection_window_size = number(1_u32 << 20);
        headers = HeaderLimits {
            kib: 32,
            lines: 100,
        };
    }

    let mut upgrade_configs = current.upgrade_configs;
    upgrade_configs
        .retain(|upgrade| matches!(upgrade.upgrade_type.as_str(), "websocket" | "CONNECT"));

    let common = current.common_http_protocol_options.unwrap_or_default();
    HttpConnectionManager {
        upgrade_configs,
        early_header_mutation_extensions: Vec::new(),
        http_protocol_options: Some(core::Http1ProtocolOptions {
            allow_absolute_url: flag(true),
            accept_http_10: true,
            default_host_for_http_10: "localhost".into(),
            ..Default::default()
        }),
        http2_protocol_options: Some(http2),
        max_request_headers_kb: number(headers.kib),
        common_http_protocol_options: Some(core::HttpProtocolOptions {
            max_headers_count: number(headers.lines),
            ..common
        }),
        normalize_path: flag(true),
        merge_slashes: true,
        proxy_100_continue: false,
        local_reply_config: None,
        ..current
    }
}

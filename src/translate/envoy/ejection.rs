//! Ejects failing replicas from a cluster for a while, with Envoy's outlier detection.

use std::time::Duration;

use bowline_filter::reply::Reason;
use bowline_filter::{REAL_GRPC_CODE_HEADER, REASON_HEADER};
use envoy_types::pb::envoy::config::cluster::v3::OutlierDetection;
use envoy_types::pb::envoy::config::common::matcher::v3::match_predicate::{MatchSet, Rule};
use envoy_types::pb::envoy::config::common::matcher::v3::{HttpHeadersMatch, MatchPredicate};
use envoy_types::pb::envoy::config::common::mutation_rules::v3::{
    self as rules, header_mutation::Action,
};
use envoy_types::pb::envoy::config::route::v3::{HeaderMatcher, RouteConfiguration};
use envoy_types::pb::envoy::extensions::filters::http::header_mutation::v3::{
    HeaderMutation, Mutations,
};
use envoy_types::pb::envoy::extensions::filters::http::upstream_codec::v3::UpstreamCodec;
use envoy_types::pb::envoy::extensions::filters::network::http_connection_manager::v3::HttpFilter;
use envoy_types::pb::envoy::extensions::upstreams::http::v3::http_protocol_options;
use envoy_types::pb::envoy::r#type::matcher::v3::string_matcher::MatchPattern;

use super::manager::http_filter;
use super::proto::core::header_value_option::HeaderAppendAction;
use super::proto::{any, core, duration, header_to_add, number};
use super::route::text_header;
use crate::model::Ejection;

/// How often Envoy looks for ejected replicas whose time is up. Its default of 10 seconds would
/// make a short ejection last much longer than the policy says.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
pub const GRPC_CODE_HEADER: &str = "grpc-status";

const GRPC_OK: u16 = 0;
/// Envoy counts this code as a failure.
const GRPC_UNKNOWN: u16 = 2;
/// Envoy does not count this code as a failure.
const GRPC_FAILED_PRECONDITION: u16 = 9;

pub fn outlier_detection(ejection: &Ejection) -> OutlierDetection {
    OutlierDetection {
        consecutive_5xx: number(ejection.consecutive_failures),
        interval: duration(SWEEP_INTERVAL),
        base_ejection_time: duration(ejection.duration),
        // By default each further ejection of a replica lasts longer than the one before.
        max_ejection_time: duration(ejection.duration),
        max_ejection_percent: number(ejection.max_percent),
        // By default Envoy also ejects a replica whose success rate is well below the average. The
        // policy asks only for consecutive failures.
        enforcing_success_rate: number(0u32),
        ..Default::default()
    }
}

/// Says which responses count as a failure of the replica: those with a 5xx status.
///
/// The exception is the response to a client that has used up its idempotency keys, because the
/// replica is not at fault then.
pub fn failed_responses() -> http_protocol_options::OutlierDetection {
    let is_5xx = response_has(text_header(":status", MatchPattern::Prefix("5".into())));

    let out_of_keys = MatchPattern::Exact(Reason::IdempotencyUnavailable.as_str().into());
    let is_out_of_keys = response_has(text_header(REASON_HEADER, out_of_keys));
    let is_not_out_of_keys = predicate(Rule::NotMatch(Box::new(is_out_of_keys)));

    let both = MatchSet {
        rules: vec![is_5xx, is_not_out_of_keys],
    };
    http_protocol_options::OutlierDetection {
        error_matcher: Some(predicate(Rule::AndMatch(both))),
    }
}

fn predicate(rule: Rule) -> MatchPredicate {
    MatchPredicate { rule: Some(rule) }
}

fn response_has(header: HeaderMatcher) -> MatchPredicate {
    let headers = HttpHeadersMatch {
        headers: vec![header],
    };
    predicate(Rule::HttpResponseHeadersMatch(headers))
}

/// The upstream filters that make Envoy count only `failure_codes` as failures of a replica.
///
/// Envoy has a fixed list of the gRPC codes that are failures. With that list, any client could
/// eject a replica by calling a method that does not exist. So these filters save the real code in
/// another header, and replace it before Envoy reads it. [`restore_grpc_code`] puts it back.
pub fn replace_grpc_code(failure_codes: &[u16]) -> Vec<HttpFilter> {
    let save_real_code = header_to_add(
        REAL_GRPC_CODE_HEADER,
        format!("%RESP({GRPC_CODE_HEADER})%"),
        HeaderAppendAction::OverwriteIfExistsOrAdd,
    );
    let replace_code = header_to_add(
        GRPC_CODE_HEADER,
        replacement_code(failure_codes),
        HeaderAppendAction::OverwriteIfExists,
    );

    let mutations = Mutations {
        response_mutations: vec![mutation(save_real_code), mutation(replace_code)],
        ..Default::default()
    };
    let mutation_filter = HeaderMutation {
        mutations: Some(mutations),
        ..Default::default()
    };
    vec![
        http_filter("judge-grpc-code", any(mutation_filter)),
        // A cluster's list of filters must end with the codec.
        http_filter("codec", any(UpstreamCodec::default())),
    ]
}

/// A CEL expression for the code that Envoy is shown: `OK` for a success, `UNKNOWN` for a failure
/// of the replica, and `FAILED_PRECONDITION` for any other error.
fn replacement_code(failure_codes: &[u16]) -> String {
    let code = format!("int(response.headers['{REAL_GRPC_CODE_HEADER}'])");
    let reason = format!(
        "('{REASON_HEADER}' in response.headers ? response.headers['{REASON_HEADER}'] : '')"
    );
    let is_out_of_keys = format!("{reason} == '{}'", Reason::IdempotencyUnavailable.as_str());
    let is_failure = format!("{code} in {failure_codes:?} && !({is_out_of_keys})");

    let error_code = format!("{is_failure} ? '{GRPC_UNKNOWN}' : '{GRPC_FAILED_PRECONDITION}'");
    format!("%CEL({code} == {GRPC_OK} ? '{GRPC_OK}' : {error_code})%")
}

fn mutation(header: core::HeaderValueOption) -> rules::HeaderMutation {
    rules::HeaderMutation {
        action: Some(Action::Append(header)),
    }
}

/// Makes a route table undo [`replace_grpc_code`], so that the client gets the real code.
///
/// Every table of an HTTP/2 port needs this, even while ejection is off. An edit that turns
/// ejection on reaches the cluster before it reaches the table.
pub fn restore_grpc_code(table: &mut RouteConfiguration) {
    let restore = header_to_add(
        GRPC_CODE_HEADER,
        format!("%RESP({REAL_GRPC_CODE_HEADER})%"),
        HeaderAppendAction::OverwriteIfExists,
    );

    // Envoy applies a virtual host's header changes before the table's, so the saved code is copied
    // back before it is removed.
    for host in &mut table.virtual_hosts {
        host.response_headers_to_add.push(restore.clone());
    }
    table
        .response_headers_to_remove
        .push(REAL_GRPC_CODE_HEADER.into());
}

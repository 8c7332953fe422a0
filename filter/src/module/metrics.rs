//! The filter's counters. No label has a value that a client chooses.

#[derive(Clone, Copy)]
pub enum Counter {
    LimitDecisions,
    CircuitTransitions,
    CallRefusals,
    Fallbacks,
}

pub type Labels<'a> = [&'a str; 3];

/// The name and the labels of each [`Counter`], in its order.
pub const DEFINITIONS: [(&str, Labels); 4] = [
    ("rate_limit_decisions_total", ["service", "limit", "outcome"]),
    ("circuit_transitions_total", ["service", "version", "state"]),
    ("call_refusals_total", ["service", "version", "reason"]),
    ("fallbacks_total", ["service", "version", "reason"]),
];

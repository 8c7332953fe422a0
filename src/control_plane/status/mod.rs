//! Computes an object's next status from the compiler's verdict, the progress of its rollout and
//! its current status. This module does no I/O.

mod gateway;
mod route;

use jiff::Timestamp;
use serde_json::{Value, json};

use super::xds::RolloutProgress;
use crate::api::Fault;
use crate::api::status::Condition;
use crate::translate::compile::Verdict;
use crate::translate::compile::verdict::Detail;
use crate::translate::store::Subject;
use crate::translate::store::decode::items;

/// The fields that change when a pod comes or goes.
const COUNTS: [&str; 5] = [
    "proxies",
    "readyPods",
    "readyCanaryPods",
    "earliestExpiry",
    "nextRenewal",
];
/// The two reasons of a `Ready` condition that is true.
const NO_PROXIES: &str = "NoProxies";
const ACKNOWLEDGED: &str = "Acknowledged";

/// How far an accepted object is on its way to being ready.
#[derive(Clone, Debug, Default)]
pub struct Progress {
    /// The rollout progress of each scope of the verdict.
    pub tallies: Vec<RolloutProgress>,
    /// An object that the operator has yet to write for this one, with the error if a write failed.
    pub child: Option<(Subject, Option<String>)>,
    /// When the certificate in the object's Secret expires, and when it will be renewed.
    pub secret: Option<(Timestamp, Timestamp)>,
}

impl Progress {
    /// Why the object is not ready, as the reason and the message of a condition.
    pub fn obstacle(&self) -> Option<(&'static str, String)> {
        for rollout in &self.tallies {
            if let Some((proxy, reason)) = &rollout.rejection {
                let message = format!("The proxy of {proxy} rejected the update: {reason}");
                return Some(("Rejected", message));
            }
        }

        if let Some((child, error)) = &self.child {
            return Some(match error {
                Some(error) => ("ChildFailed", format!("Cannot write the {child}: {error}")),
                None => ("Pending", format!("Waiting for the {child}.")),
            });
        }

        let unfinished = self.tallies.iter().find(|rollout| !rollout.is_complete())?;
        let message = match &unfinished.waiting_for {
            Some(pod) => format!("Waiting for the proxy of {pod}."),
            None => "Waiting for another replica of the operator.".into(),
        };
        Some(("Pending", message))
    }

    /// Whether the object is only waiting, and so is likely to be ready in a moment.
    pub fn is_pending(&self) -> bool {
        matches!(self.obstacle(), Some(("Pending", _)))
    }

    /// The rollout of the verdict's first scope, whose counts are shown in the status.
    fn first_rollout(&self) -> RolloutProgress {
        self.tallies.first().cloned().unwrap_or_default()
    }
}

/// Returns the status that the object should have. Whatever other controllers have put into the
/// `current` status is kept, in the same order.
pub fn next(verdict: &Verdict, progress: &Progress, current: &Value, now: Timestamp) -> Value {
    let writer = StatusWriter {
        generation: verdict.meta.generation,
        now,
    };

    let own_fields = match &verdict.detail {
        Detail::Silent | Detail::Notice { .. } => return current.clone(),
        Detail::None | Detail::Service { .. } => writer.common_status(verdict, progress, current),
        Detail::Version {
            phase,
            pods,
            canary_pods,
        } => {
            let common = writer.common_status(verdict, progress, current);
            let extra = json!({"phase": phase, "readyPods": pods, "readyCanaryPods": canary_pods});
            with_fields(&common, extra)
        }
        Detail::Identity { spiffe_id } => {
            let common = writer.common_status(verdict, progress, current);
            with_fields(&common, identity_fields(spiffe_id, progress))
        }
        Detail::Class => writer.class_status(verdict, current),
        Detail::Gateway {
            listeners,
            addresses,
            awaits_address,
            extras,
        } => {
            let addresses = (!awaits_address).then_some(addresses.as_slice());
            writer.gateway_status(verdict, progress, listeners, addresses, extras, current)
        }
        Detail::ListenerSet { listeners } => {
            writer.listener_set_status(verdict, progress, listeners, current)
        }
        Detail::Policy { ancestors } => writer.policy_status(verdict, ancestors, current),
        Detail::Route {
            parents,
            backends,
            backends_in_mesh,
        } => writer.route_status(parents, backends, backends_in_mesh, current),
    };

    // The object has nothing to do with Bowline.
    if own_fields.is_null() {
        return current.clone();
    }

    let mut status = with_fields(current, own_fields);
    if let Some(fields) = status.as_object_mut() {
        fields.retain(|_, value| !value.is_null());
    }
    status
}

/// Whether two statuses differ only in what follows from the number of pods.
pub(crate) fn differs_only_in_counts(current: &Value, next: &Value) -> bool {
    current["observedGeneration"] == next["observedGeneration"]
        && without_counts(current) == without_counts(next)
}

fn without_counts(status: &Value) -> Value {
    let mut status = status.clone();
    let Some(fields) = status.as_object_mut() else {
        return status;
    };
    fields.retain(|name, _| !COUNTS.contains(&name.as_str()));

    if let Some(Value::Array(conditions)) = fields.get_mut("conditions") {
        for condition in conditions {
            if condition["reason"] == NO_PROXIES || condition["reason"] == ACKNOWLEDGED {
                condition["reason"] = Value::Null;
                condition["message"] = Value::Null;
            }
        }
    }
    status
}

/// The fields that only a MeshIdentity has. The times cover the certificates of its proxies and the
/// one in its Secret.
fn identity_fields(spiffe_id: &str, progress: &Progress) -> Value {
    let mut rollout = progress.first_rollout();
    if let Some((expires, renews)) = progress.secret {
        rollout.note_certificate(expires, renews);
    }

    let earliest_expiry = rollout
        .certificates
        .map(|(expires, _)| format_time(expires));
    let next_renewal = rollout.certificates.map(|(_, renews)| format_time(renews));
    json!({"spiffeId": spiffe_id, "earliestExpiry": earliest_expiry, "nextRenewal": next_renewal})
}

/// Formats a time as Kubernetes does, in whole seconds.
fn format_time(time: Timestamp) -> String {
    format!("{time:.0}")
}

/// The message of an `Accepted` condition that is true.
fn warnings_text(verdict: &Verdict) -> String {
    let warnings = verdict.warnings.iter();
    let messages: Vec<_> = warnings.map(|warning| warning.message.as_str()).collect();
    messages.join(" ")
}

/// Copies a JSON object, and adds or replaces the given fields.
fn with_fields(object: &Value, fields: Value) -> Value {
    let mut merged = object.as_object().cloned().unwrap_or_default();
    if let Value::Object(fields) = fields {
        merged.extend(fields);
    }
    Value::Object(merged)
}

/// Writes the status for one generation of an object, at one moment.
struct StatusWriter {
    generation: i64,
    now: Timestamp,
}

impl StatusWriter {
    /// The fields that all of Bowline's own resources have.
    fn common_status(&self, verdict: &Verdict, progress: &Progress, current: &Value) -> Value {
        let acceptance = match (&verdict.accepted, &verdict.unresolved) {
            (Err(fault), _) | (Ok(()), Some(fault)) => Err(fault.clone()),
            (Ok(()), None) => Ok(()),
        };

        let mut accepted = self.condition_from("Accepted", &acceptance);
        if acceptance.is_ok() {
            accepted.message = warnings_text(verdict);
        }

        let rollout = progress.first_rollout();
        let ready = self.ready_condition(&acceptance, progress, rollout.total);

        json!({
            "observedGeneration": self.generation,
            "conditions": self.merge_conditions(&current["conditions"], [accepted, ready]),
            "proxies": format!("{}/{}", rollout.acknowledged, rollout.total),
        })
    }

    fn ready_condition(
        &self,
        acceptance: &Result<(), Fault>,
        progress: &Progress,
        proxy_count: usize,
    ) -> Condition {
        if let Err(fault) = acceptance {
            let message = format!("This generation is not accepted: {fault}");
            return self.condition("Ready", false, fault.reason, message);
        }
        if let Some((reason, message)) = progress.obstacle() {
            return self.condition("Ready", false, reason, message);
        }
        if proxy_count == 0 {
            let message = "No connected proxy uses this object.";
            return self.condition("Ready", true, NO_PROXIES, message);
        }

        let message = "Every connected proxy has acknowledged it.";
        self.condition("Ready", true, ACKNOWLEDGED, message)
    }

    fn condition(
        &self,
        r#type: &str,
        is_true: bool,
        reason: &str,
        message: impl Into<String>,
    ) -> Condition {
        Condition::new(r#type, is_true, reason, message, self.generation)
    }

    /// A condition that is true if `result` is `Ok`, and otherwise describes the fault.
    fn condition_from(&self, r#type: &str, result: &Result<(), Fault>) -> Condition {
        match result {
            Ok(()) => self.condition(r#type, true, r#type, ""),
            Err(fault) => self.condition(r#type, false, fault.reason, fault.to_string()),
        }
    }

    /// Adds conditions to the `current` list. Each replaces the one of the same type, in its place.
    fn merge_conditions(
        &self,
        current: &Value,
        conditions: impl IntoIterator<Item = Condition>,
    ) -> Vec<Value> {
        let mut merged: Vec<Value> = items(current).cloned().collect();
        for mut condition in conditions {
            let existing = merged
                .iter_mut()
                .find(|existing| existing["type"] == *condition.r#type);
            let time = self.transition_time(existing.as_deref(), &condition);
            condition.last_transition_time = Some(time);

            match existing {
                Some(existing) => *existing = json!(condition),
                None => merged.push(json!(condition)),
            }
        }
        merged
    }

    /// A condition keeps its `lastTransitionTime` for as long as its `status` stays the same.
    fn transition_time(&self, existing: Option<&Value>, condition: &Condition) -> String {
        if let Some(existing) = existing
            && existing["status"] == *condition.status
            && let Some(time) = existing["lastTransitionTime"].as_str()
        {
            return time.into();
        }
        format_time(self.now)
    }
}

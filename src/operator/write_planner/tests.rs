//! The rules of the write planner, tested with a clock that the tests move and no cluster.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::{RECONNECT_GRACE, WritePlanner, is_caused_by_stale_view};
use crate::api::Fault;
use crate::control_plane::xds::RolloutProgress;
use crate::input::guards::Guards;
use crate::input::watch::{Applied, Live};
use crate::model::{Key, Scope, Terms, TrustDomain};
use crate::operator::revision;
use crate::operator::write::{Action, Outcome, Write};
use crate::pki::rotation::Ca;
use crate::pki::{Authority, Signer};
use crate::translate::compile::verdict::Detail;
use crate::translate::compile::{Change, Child, Order, Verdict, owner_references};
use crate::translate::store::{Kind, Meta, Subject};

const MILLISECOND: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_hours(1);

/// A planner with the clocks and the rollout progress that the reconciler would give it.
struct Harness {
    planner: WritePlanner,
    now: Instant,
    wall_clock: Timestamp,
    /// The progress of every scope.
    rollout: RolloutProgress,
    verdicts: HashMap<Subject, Arc<Verdict>>,
}

impl Harness {
    fn new() -> Self {
        Self {
            planner: WritePlanner::default(),
            now: Instant::now(),
            wall_clock: "2030-01-01T00:00:00Z".parse().unwrap(),
            rollout: RolloutProgress::default(),
            verdicts: HashMap::new(),
        }
    }

    /// Starts with one MeshService that has no status yet.
    fn with(verdict: Verdict) -> Self {
        let mut harness = Self::new();
        harness.add(verdict);
        harness
    }

    fn add(&mut self, verdict: Verdict) {
        let subject = Subject::new(Kind::MeshService, &verdict.meta.key);
        self.observe(&subject, live(&verdict.meta.key.name));
        self.set_verdict(subject, Some(verdict));
    }

    fn set_verdict(&mut self, key: Subject, verdict: Option<Verdict>) {
        let new = verdict.map(Arc::new);
        let old = match &new {
            Some(verdict) => self.verdicts.insert(key.clone(), verdict.clone()),
            None => self.verdicts.remove(&key),
        };
        self.planner.update_verdicts(vec![Change { key, old, new }]);
    }

    fn observe(&mut self, subject: &Subject, live: Live) {
        self.planner.observe(subject.clone(), Some(live));
    }

    /// Reports the child as existing, exactly as its manifest says.
    fn observe_child(&mut self, child: &Child) {
        self.observe(&child.subject, live_child(&child.value()));
    }

    /// Reports `orders` with the spec of one generation.
    fn observe_spec(&mut self, generation: i64, spec: &Value) {
        let object = Live {
            applied: Some(Box::new(applied(generation, spec))),
            guards: Guards::of(spec),
            ..live("orders")
        };
        self.observe(&orders(), object);
    }

    /// Reports a revision of `orders`.
    fn observe_revision(&mut self, generation: i64, spec: &Value) {
        let object = Live {
            guards: Guards::of(spec),
            ..live_child(&Value::Null)
        };
        self.observe(&revision_of(generation), object);
    }

    /// Lets a status write succeed, and reports the object with its new status.
    fn complete_status(&mut self, write: Write) {
        let target = write.target.clone();
        let object = Live {
            resource_version: "2".into(),
            status: status(&write).to_string().into(),
            ..live(&target.key.name)
        };
        self.succeed(write, "2");
        self.observe(&target, object);
    }

    fn succeed(&mut self, write: Write, resource_version: &str) {
        let result = Ok(Some(resource_version.into()));
        self.planner.finish(Outcome { write, result }, self.now);
    }

    fn fail(&mut self, write: Write, error: anyhow::Error) {
        let result = Err(error);
        self.planner.finish(Outcome { write, result }, self.now);
    }

    fn advance(&mut self, duration: Duration) {
        self.now += duration;
        self.wall_clock += duration;
    }

    /// How long the planner wants to sleep.
    fn due_in(&self) -> Option<Duration> {
        self.planner.next_due().map(|due| due - self.now)
    }

    /// Makes the planner look at every object again, without delaying statuses.
    fn revisit(&mut self) {
        self.planner.restart(self.now);
    }

    fn writes_with_room(&mut self, room: usize) -> Vec<Write> {
        let progress = |_: &Scope| self.rollout.clone();
        self.planner
            .next_writes(room, &progress, self.now, self.wall_clock)
    }

    fn writes(&mut self) -> Vec<Write> {
        self.writes_with_room(usize::MAX)
    }

    #[track_caller]
    fn expect(&mut self, expected: &[&str]) -> Vec<Write> {
        let writes = self.writes();
        assert_eq!(describe(&writes), expected);
        writes
    }

    #[track_caller]
    fn expect_one(&mut self, expected: &str) -> Write {
        self.expect(&[expected]).remove(0)
    }

    #[track_caller]
    fn expect_nothing(&mut self) {
        self.expect(&[]);
    }
}

/// Such as `apply Service`.
fn describe(writes: &[Write]) -> Vec<String> {
    let mut descriptions = Vec::new();
    for write in writes {
        let verb = match write.action {
            Action::Status(..) => "status",
            Action::Apply(_) => "apply",
            Action::Issue(..) => "issue",
            Action::Delete => "delete",
            Action::Adopt(_) => "adopt",
            Action::Create(_) => "create",
            Action::Record(..) => "record",
        };
        descriptions.push(format!("{verb} {}", write.target.kind.name()));
    }
    descriptions
}

fn subject(kind: Kind, name: &str) -> Subject {
    Subject::new(kind, &Key::new("shop", name))
}

/// The MeshService that most tests are about.
fn orders() -> Subject {
    subject(Kind::MeshService, "orders")
}

fn scope(name: &str) -> Scope {
    Scope::Service(Key::new("shop", name))
}

fn meta(name: &str) -> Meta {
    Meta {
        key: Key::new("shop", name),
        uid: format!("uid-{name}").into(),
        generation: 1,
        ..Meta::default()
    }
}

fn accepted(name: &str) -> Verdict {
    Verdict {
        meta: meta(name),
        accepted: Ok(()),
        unresolved: None,
        warnings: Vec::new(),
        scopes: vec![scope(name)],
        children: Vec::new(),
        detail: Detail::None,
        expires: None,
    }
}

fn invalid(name: &str) -> Verdict {
    Verdict {
        accepted: Err(Fault::new("Invalid", "spec.ports", "must not be empty")),
        ..accepted(name)
    }
}

/// A verdict on `orders` that asks for no status, so that a test sees only the other writes.
fn without_status(children: &[&Child]) -> Verdict {
    Verdict {
        children: children.iter().copied().cloned().collect(),
        detail: Detail::Silent,
        ..accepted("orders")
    }
}

fn with_status(child: &Child) -> Verdict {
    Verdict {
        detail: Detail::None,
        ..without_status(&[child])
    }
}

fn at_generation(generation: i64) -> Verdict {
    let mut verdict = without_status(&[]);
    verdict.meta.generation = generation;
    verdict
}

fn notice() -> Verdict {
    let detail = Detail::Notice {
        reason: "NotInjected",
        note: "Restart the pod.",
    };
    Verdict {
        detail,
        ..accepted("orders")
    }
}

/// A child of `orders`.
fn child(kind: Kind) -> Child {
    let body = json!({"spec": {"port": 80}});
    Child::new(
        subject(kind, "orders"),
        Kind::MeshService,
        &meta("orders"),
        body,
    )
}

/// A Secret with a certificate that lasts 24 hours, and is renewed after about 12.
fn certificate_secret() -> Child {
    let order = Order {
        account: Key::new("shop", "orders"),
        names: Vec::new(),
        terms: Terms::default(),
    };
    Child {
        order: Some(Box::new(order)),
        ..child(Kind::Secret)
    }
}

/// The Secret as the watch reports it after its certificate was issued at `time`.
fn issued(secret: &Child, time: Timestamp) -> Live {
    let signer = Signer::generate(&TrustDomain::default(), 100 * HOUR, time).unwrap();
    let authority = Authority::new(TrustDomain::default(), &Ca::new(signer, time), time).unwrap();
    let order = secret.order.as_ref().unwrap();
    let credential = authority
        .for_secret(&order.account, &order.names, &order.terms, time)
        .unwrap();

    let mut body = secret.value();
    body["data"] = json!({"tls.crt": BASE64_STANDARD.encode(&credential.chain), "tls.key": true});
    live_child(&body)
}

fn live(name: &str) -> Live {
    Live {
        uid: format!("uid-{name}"),
        resource_version: "1".into(),
        status: "null".into(),
        child: None,
        applied: None,
        orphan_of: None,
        guards: Guards::default(),
    }
}

/// An object that `orders` owns.
fn live_child(body: &Value) -> Live {
    Live {
        child: Some((orders(), body.to_string().into())),
        ..live("child")
    }
}

/// The child after somebody has changed a field that Bowline sets.
fn edited(child: &Child) -> Live {
    let mut body = child.value();
    body["spec"]["port"] = json!(81);
    live_child(&body)
}

fn applied(generation: i64, spec: &Value) -> Applied {
    Applied {
        generation,
        spec: spec.to_string().into(),
        manager: "kubectl".into(),
    }
}

fn revision_of(generation: i64) -> Subject {
    let owner = at_generation(generation).meta;
    revision::manifest(Kind::MeshService, &owner, &applied(generation, &json!({}))).subject
}

/// A rollout to two proxies.
fn rollout(acknowledged: usize) -> RolloutProgress {
    RolloutProgress {
        total: 2,
        acknowledged,
        ..RolloutProgress::default()
    }
}

fn api_error(code: u16, message: &str) -> anyhow::Error {
    let status = json!({"status": "Failure", "reason": "", "code": code, "message": message});
    kube::Error::Api(serde_json::from_value(status).unwrap()).into()
}

#[track_caller]
fn status(write: &Write) -> &Value {
    let Action::Status(status, _) = &write.action else {
        panic!("not a status: {write:?}");
    };
    status
}

#[track_caller]
fn ready_condition(write: &Write) -> &Value {
    let conditions = status(write)["conditions"].as_array().unwrap();
    conditions
        .iter()
        .find(|condition| condition["type"] == "Ready")
        .unwrap()
}

#[track_caller]
fn event_reasons(write: &Write) -> Vec<&str> {
    let (Action::Status(_, events) | Action::Record(_, events)) = &write.action else {
        panic!("carries no Events: {write:?}");
    };
    events
        .iter()
        .map(|event| event["reason"].as_str().unwrap())
        .collect()
}

mod order {
    use super::*;

    #[test]
    fn children_come_first_then_the_revision_then_old_revisions_then_the_status() {
        let mut verdict = with_status(&child(Kind::Service));
        verdict.meta.generation = 12;
        let mut harness = Harness::with(verdict);
        harness.observe_spec(12, &json!({}));
        harness.observe_child(&child(Kind::HttpRoute));
        for generation in 1..=11 {
            harness.observe_revision(generation, &json!({}));
        }
        // A rejection is reported at once, so the status does not wait for the children.
        harness.rollout.rejection = Some(("shop/web".into(), "bad route".into()));

        harness.expect(&[
            "apply Service",
            "delete HTTPRoute",
            "record ControllerRevision",
            "delete ControllerRevision",
            "status MeshService",
        ]);
    }

    #[test]
    fn objects_that_do_not_fit_wait_their_turn_in_order_of_name() {
        let mut harness = Harness::new();
        for name in ["web", "cart", "orders"] {
            harness.add(accepted(name));
        }
        assert!(harness.writes_with_room(0).is_empty());

        for name in ["cart", "orders", "web"] {
            let writes = harness.writes_with_room(1);
            assert_eq!(writes.len(), 1);
            assert_eq!(writes[0].target, subject(Kind::MeshService, name));
        }
        harness.expect_nothing();
    }

    #[test]
    fn the_writes_of_one_object_are_planned_together_even_if_they_exceed_the_room() {
        let verdict = without_status(&[&child(Kind::Service), &child(Kind::HttpRoute)]);
        let writes = Harness::with(verdict).writes_with_room(1);
        assert_eq!(describe(&writes), ["apply Service", "apply HTTPRoute"]);
    }

    #[test]
    fn an_object_is_not_written_again_until_the_watch_shows_the_last_write() {
        let mut harness = Harness::with(accepted("orders"));
        let write = harness.expect_one("status MeshService");

        harness.set_verdict(orders(), Some(invalid("orders")));
        harness.expect_nothing();

        harness.succeed(write, "2");
        harness.revisit();
        harness.expect_nothing();

        harness.observe(&orders(), live("orders"));
        harness.expect_one("status MeshService");
    }

    #[test]
    fn a_write_that_changed_nothing_does_not_wait_for_the_watch() {
        let mut harness = Harness::with(accepted("orders"));
        let write = harness.expect_one("status MeshService");
        harness.succeed(write, "1");
        harness.expect_nothing();

        harness.set_verdict(orders(), Some(invalid("orders")));
        harness.expect_one("status MeshService");
    }
}

mod statuses {
    use super::*;

    #[test]
    fn a_status_is_written_on_condition_of_the_version_last_seen() {
        let write = Harness::with(accepted("orders")).expect_one("status MeshService");
        assert_eq!(write.resource_version.as_deref(), Some("1"));
        assert_eq!(ready_condition(&write)["status"], "True");
    }

    #[test]
    fn nothing_is_written_or_scheduled_when_the_cluster_already_matches() {
        let service = child(Kind::Service);
        let mut harness = Harness::with(with_status(&service));
        harness.observe_child(&service);
        let write = harness.expect_one("status MeshService");
        harness.complete_status(write);

        harness.advance(HOUR);
        harness.revisit();
        harness.expect_nothing();
        assert_eq!(harness.due_in(), None);
    }

    #[test]
    fn a_status_is_not_written_to_another_object_of_the_same_name() {
        let mut harness = Harness::with(accepted("orders"));
        harness.observe(&orders(), live("recreated"));
        harness.expect_nothing();
    }

    #[test]
    fn a_pending_rollout_is_reported_only_after_a_second() {
        let mut harness = Harness::with(accepted("orders"));
        harness.rollout = rollout(1);
        harness.expect_nothing();
        assert_eq!(harness.due_in(), Some(SECOND));

        harness.advance(SECOND - MILLISECOND);
        harness.revisit();
        harness.expect_nothing();

        harness.advance(MILLISECOND);
        let write = harness.expect_one("status MeshService");
        assert_eq!(ready_condition(&write)["reason"], "Pending");
        assert!(event_reasons(&write).is_empty());
    }

    #[test]
    fn a_quick_rollout_takes_one_write_and_the_next_rollout_gets_its_own_second() {
        let mut harness = Harness::with(accepted("orders"));
        harness.rollout = rollout(1);
        harness.expect_nothing();

        harness.rollout = rollout(2);
        harness.planner.recount([scope("orders")], harness.now);
        harness.advance(20 * MILLISECOND);
        let write = harness.expect_one("status MeshService");
        assert_eq!(status(&write)["proxies"], "2/2");
        harness.complete_status(write);

        harness.advance(HOUR);
        harness.rollout = rollout(0);
        harness.expect_nothing();
        assert_eq!(harness.due_in(), Some(SECOND));
    }

    #[test]
    fn an_invalid_spec_is_reported_without_waiting_for_the_rollout() {
        let mut harness = Harness::with(invalid("orders"));
        harness.rollout = rollout(0);
        let write = harness.expect_one("status MeshService");
        assert_eq!(ready_condition(&write)["reason"], "Invalid");
    }

    #[test]
    fn acknowledgements_within_20_milliseconds_are_counted_together() {
        let mut harness = Harness::with(accepted("orders"));
        harness.rollout = rollout(0);
        harness.expect_nothing();

        harness.rollout = rollout(2);
        harness.planner.recount([scope("orders")], harness.now);
        harness.advance(5 * MILLISECOND);
        harness.planner.recount([scope("orders")], harness.now);
        assert_eq!(harness.due_in(), Some(15 * MILLISECOND));

        harness.advance(15 * MILLISECOND);
        harness.expect_one("status MeshService");
    }

    #[test]
    fn only_the_scopes_of_the_latest_verdict_cause_a_recount() {
        let mut harness = Harness::with(accepted("orders"));
        let moved = Verdict {
            scopes: vec![scope("cart")],
            ..accepted("orders")
        };
        harness.set_verdict(orders(), Some(moved));

        harness.planner.recount([scope("orders")], harness.now);
        assert_eq!(harness.due_in(), None);
        harness.planner.recount([scope("cart")], harness.now);
        assert!(harness.due_in().is_some());
    }

    #[test]
    fn a_new_leader_holds_statuses_while_proxies_reconnect() {
        let mut harness = Harness::with(accepted("orders"));
        harness.planner.restart(harness.now);
        harness.planner.hold_statuses(None);
        harness.expect_nothing();
        assert_eq!(harness.due_in(), Some(RECONNECT_GRACE));

        harness.advance(RECONNECT_GRACE);
        harness.expect_one("status MeshService");
        assert_eq!(harness.due_in(), None);
    }

    #[test]
    fn a_new_leader_looks_at_every_object_again() {
        let mut harness = Harness::with(accepted("orders"));
        let write = harness.expect_one("status MeshService");
        harness.complete_status(write);
        harness.expect_nothing();

        harness.rollout = rollout(2);
        harness.expect_nothing();
        harness.planner.restart(harness.now);
        harness.expect_one("status MeshService");
    }

    #[test]
    fn statuses_are_held_until_a_silent_replica_reports() {
        let mut harness = Harness::with(accepted("orders"));
        let limit = harness.now + 15 * SECOND;
        harness.planner.hold_statuses(Some(limit));
        harness.expect_nothing();

        harness.planner.recount([scope("orders")], harness.now);
        assert_eq!(harness.due_in(), Some(15 * SECOND));

        harness.planner.hold_statuses(None);
        harness.expect_one("status MeshService");
    }

    #[test]
    fn children_are_written_while_statuses_are_held() {
        let mut harness = Harness::with(with_status(&child(Kind::Service)));
        harness.planner.hold_statuses(Some(harness.now + HOUR));
        harness.expect_one("apply Service");
    }
}

mod counts;

mod children {
    use super::*;

    #[test]
    fn a_missing_child_is_created_and_its_owner_is_ready_only_afterwards() {
        let service = child(Kind::Service);
        let mut harness = Harness::with(with_status(&service));
        let write = harness.expect_one("apply Service");
        assert_eq!(write.action, Action::Apply(service.value()));
        assert_eq!(write.owner, orders());
        assert_eq!(write.resource_version, None);

        harness.observe_child(&service);
        let write = harness.expect_one("status MeshService");
        assert_eq!(ready_condition(&write)["status"], "True");
    }

    #[test]
    fn a_child_that_was_edited_or_deleted_is_repaired() {
        let service = child(Kind::Service);
        let mut harness = Harness::with(without_status(&[&service]));
        harness.observe_child(&service);
        harness.expect_nothing();

        harness.observe(&service.subject, edited(&service));
        harness.expect_one("apply Service");

        harness.planner.observe(service.subject.clone(), None);
        harness.expect_one("apply Service");
    }

    #[test]
    fn fields_that_others_add_to_a_child_are_left_alone() {
        let service = child(Kind::Service);
        let mut harness = Harness::with(without_status(&[&service]));
        let mut body = service.value();
        body["spec"]["clusterIP"] = json!("10.0.0.1");
        harness.observe(&service.subject, live_child(&body));
        harness.expect_nothing();
    }

    #[test]
    fn a_difference_that_applying_does_not_remove_is_accepted_until_the_child_changes() {
        let service = child(Kind::Service);
        let mut harness = Harness::with(with_status(&service));
        harness.observe(&service.subject, edited(&service));
        let write = harness.expect_one("apply Service");

        harness.succeed(write, "1");
        harness.expect_one("status MeshService");

        harness.observe(&service.subject, edited(&service));
        harness.expect_one("apply Service");
    }

    #[test]
    fn an_accepted_difference_does_not_hide_a_new_manifest() {
        let mut service = child(Kind::Service);
        let mut harness = Harness::with(without_status(&[&service]));
        harness.observe(&service.subject, edited(&service));
        let write = harness.expect_one("apply Service");
        harness.succeed(write, "1");

        service.manifest = json!({"spec": {"port": 82}}).to_string().into();
        harness.set_verdict(orders(), Some(without_status(&[&service])));
        harness.expect_one("apply Service");
    }

    #[test]
    fn of_the_children_no_longer_wanted_only_routes_and_secrets_are_deleted() {
        let mut harness = Harness::with(without_status(&[]));
        for kind in [
            Kind::HttpRoute,
            Kind::Service,
            Kind::Deployment,
            Kind::ServiceAccount,
            Kind::Secret,
        ] {
            harness.observe_child(&child(kind));
        }
        harness.expect(&["delete HTTPRoute", "delete Secret"]);
    }

    #[test]
    fn objects_with_no_owner_or_another_owner_are_not_deleted() {
        let mut harness = Harness::with(without_status(&[]));
        harness.observe(&subject(Kind::HttpRoute, "by-hand"), live("by-hand"));

        // This route was a child of `orders` at first.
        let route = child(Kind::HttpRoute);
        harness.observe_child(&route);
        let taken_over = Live {
            child: Some((subject(Kind::MeshService, "cart"), "{}".into())),
            ..live("child")
        };
        harness.observe(&route.subject, taken_over);
        harness.expect_nothing();
    }

    #[test]
    fn a_secret_with_no_certificate_order_is_neither_written_nor_deleted() {
        let secret = child(Kind::Secret);
        let mut harness = Harness::with(without_status(&[&secret]));
        harness.expect_nothing();

        harness.observe(&secret.subject, edited(&secret));
        harness.expect_nothing();
    }

    #[test]
    fn a_certificate_is_issued_and_is_renewed_when_due() {
        let secret = certificate_secret();
        let mut harness = Harness::with(without_status(&[&secret]));
        harness.expect_one("issue Secret");

        harness.observe(&secret.subject, issued(&secret, harness.wall_clock));
        harness.advance(SECOND);
        harness.expect_nothing();
        let wait = harness.due_in().unwrap();
        assert!(10 * HOUR < wait && wait <= 12 * HOUR, "{wait:?}");

        harness.advance(wait);
        harness.expect_one("issue Secret");
    }

    #[test]
    fn a_secret_with_a_certificate_is_listed_for_as_long_as_it_is_wanted() {
        let mut harness = Harness::with(without_status(&[&certificate_secret()]));
        let expected = BTreeMap::from([("shop/orders".to_owned(), 24 * HOUR)]);
        assert_eq!(*harness.planner.secrets(), expected);

        harness.set_verdict(orders(), Some(without_status(&[&child(Kind::Secret)])));
        assert!(harness.planner.secrets().is_empty());
    }
}

mod failures {
    use super::*;

    #[test]
    fn a_failed_write_is_retried_with_a_backoff_that_doubles_up_to_30_seconds() {
        let mut harness = Harness::with(accepted("orders"));
        let mut longest = 200 * MILLISECOND;
        for _ in 0..12 {
            let write = harness.expect_one("status MeshService");
            harness.fail(write, api_error(500, "etcd is down"));
            harness.expect_nothing();

            // Jitter takes off up to half.
            let wait = harness.due_in().unwrap();
            assert!(longest / 2 <= wait && wait <= longest, "{wait:?}");
            harness.advance(wait);
            longest = (2 * longest).min(30 * SECOND);
        }
    }

    #[test]
    fn a_conflict_is_retried_as_soon_as_the_watch_shows_the_newer_version() {
        let mut harness = Harness::with(accepted("orders"));
        let write = harness.expect_one("status MeshService");
        harness.fail(write, api_error(409, "the object has been modified"));
        harness.expect_nothing();

        let newer = Live {
            resource_version: "7".into(),
            ..live("orders")
        };
        harness.observe(&orders(), newer);
        let write = harness.expect_one("status MeshService");
        assert_eq!(write.resource_version.as_deref(), Some("7"));
    }

    #[test]
    fn a_child_that_cannot_be_written_is_reported_in_the_status_of_its_owner() {
        let refused = api_error(403, "quota exceeded");
        let unreachable = anyhow::anyhow!("timed out").context("no connection");
        for (error, expected) in [
            (refused, "quota exceeded"),
            (unreachable, "no connection: timed out"),
        ] {
            let mut harness = Harness::with(with_status(&child(Kind::Service)));
            let write = harness.expect_one("apply Service");
            harness.fail(write, error);

            let write = harness.expect_one("status MeshService");
            let message = ready_condition(&write)["message"].as_str().unwrap();
            assert!(message.ends_with(&format!("shop/orders: {expected}")));
            assert_eq!(event_reasons(&write), ["ChildFailed"]);
        }
    }

    #[test]
    fn a_child_that_was_edited_meanwhile_is_not_reported_as_failed() {
        let mut harness = Harness::with(with_status(&child(Kind::Service)));
        let write = harness.expect_one("apply Service");
        harness.fail(write, api_error(409, "the object has been modified"));
        harness.expect_nothing();
    }

    #[test]
    fn a_conflict_or_a_vanished_target_is_routine_and_needs_no_warning() {
        let apply = Action::Apply(Value::Null);
        let is_routine = |code, action| is_caused_by_stale_view(&api_error(code, ""), action);
        assert!(is_routine(409, &apply));
        assert!(is_routine(404, &Action::Delete));

        // An apply creates its target, so a 404 means that something else is missing.
        assert!(!is_routine(404, &apply));
        assert!(!is_routine(500, &Action::Delete));
    }

    #[test]
    fn a_new_verdict_ends_the_backoff_of_the_children() {
        let verdict = without_status(&[&child(Kind::Service)]);
        let mut harness = Harness::with(verdict.clone());
        let write = harness.expect_one("apply Service");
        harness.fail(write, api_error(422, "invalid port"));
        harness.expect_nothing();

        harness.set_verdict(orders(), Some(verdict));
        harness.expect_one("apply Service");
    }
}

mod revisions {
    use super::*;

    #[test]
    fn an_accepted_spec_is_recorded_once_and_before_the_object_is_ready() {
        let spec = json!({"ports": [80]});
        let mut harness = Harness::with(accepted("orders"));
        harness.observe_spec(1, &spec);
        let write = harness.expect_one("record ControllerRevision");
        let Action::Record(manifest, _) = &write.action else {
            panic!("not a revision: {write:?}");
        };
        assert_eq!(manifest["revision"], 1);
        assert_eq!(manifest["data"]["spec"], spec);

        harness.observe_revision(1, &spec);
        harness.expect_one("status MeshService");
    }

    #[test]
    fn an_invalid_spec_is_not_recorded() {
        let mut harness = Harness::with(invalid("orders"));
        harness.observe_spec(1, &json!({}));
        harness.expect_one("status MeshService");
    }

    #[test]
    fn a_spec_is_not_recorded_under_the_verdict_on_another_generation() {
        let mut harness = Harness::with(at_generation(1));
        harness.observe_spec(2, &json!({}));
        harness.expect_nothing();
    }

    #[test]
    fn only_the_newest_ten_revisions_are_kept() {
        let mut harness = Harness::with(at_generation(12));
        for generation in 1..=12 {
            harness.observe_revision(generation, &json!({}));
        }
        let writes = harness.expect(&["delete ControllerRevision"; 2]);
        assert_eq!(writes[0].target, revision_of(2));
        assert_eq!(writes[1].target, revision_of(1));
    }

    #[test]
    fn an_orphaned_revision_is_adopted_before_a_new_one_is_recorded() {
        let mut harness = Harness::with(at_generation(2));
        harness.expect_nothing();

        let orphan = Live {
            orphan_of: Some("uid-orders".into()),
            ..live("revision")
        };
        harness.observe(&revision_of(1), orphan);
        let write = harness.expect_one("adopt ControllerRevision");
        let owners = owner_references(Kind::MeshService, &meta("orders"));
        assert_eq!(write.action, Action::Adopt(owners));

        harness.observe_spec(2, &json!({}));
        harness.expect_nothing();
        harness.observe_revision(1, &json!({}));
        harness.expect_one("record ControllerRevision");
    }

    #[test]
    fn the_orphaned_revision_of_another_object_is_left_alone() {
        let mut harness = Harness::with(at_generation(1));
        let orphan = Live {
            orphan_of: Some("uid-cart".into()),
            ..live("revision")
        };
        harness.observe(&revision_of(1), orphan);
        harness.expect_nothing();
    }
}

mod events {
    use super::*;

    #[test]
    fn a_fault_gets_an_event_only_when_it_first_appears_in_the_status() {
        let mut harness = Harness::with(invalid("orders"));
        let write = harness.expect_one("status MeshService");
        assert_eq!(event_reasons(&write), ["Invalid"]);
        harness.complete_status(write);

        harness.rollout = rollout(2);
        let write = harness.expect_one("status MeshService");
        assert!(event_reasons(&write).is_empty());
    }

    #[test]
    fn a_removed_guard_gets_an_event_but_one_of_a_gateway_only_if_the_service_is_exposed() {
        for (exposed, expected) in [(false, 1), (true, 2)] {
            let mut harness = Harness::with(Verdict {
                detail: Detail::Service { exposed },
                ..at_generation(2)
            });
            harness.observe_revision(1, &json!({"allow": [], "expose": {"auth": {}}}));
            harness.observe_spec(2, &json!({}));

            let write = harness.expect_one("record ControllerRevision");
            assert_eq!(event_reasons(&write), vec!["GuardRemoved"; expected]);
        }
    }

    #[test]
    fn a_notice_becomes_one_event_until_it_goes_away_and_comes_back() {
        let mut harness = Harness::with(notice());
        let write = harness.expect_one("create Event");
        harness.succeed(write, "");
        harness.revisit();
        harness.expect_nothing();

        harness.set_verdict(orders(), None);
        harness.set_verdict(orders(), Some(notice()));
        harness.expect_one("create Event");
    }
}

mod deletion {
    use super::*;

    #[test]
    fn an_object_that_is_being_deleted_gets_no_children_and_no_revision() {
        let mut verdict = without_status(&[&child(Kind::Service)]);
        verdict.meta.deleting = true;
        let mut harness = Harness::with(verdict);
        harness.observe_spec(1, &json!({}));
        harness.observe_child(&child(Kind::HttpRoute));
        harness.expect_nothing();
    }

    #[test]
    fn the_children_of_a_deleted_object_are_left_to_the_garbage_collector() {
        let route = child(Kind::HttpRoute);
        let mut harness = Harness::with(without_status(&[&route]));
        harness.set_verdict(orders(), None);
        harness.observe_child(&route);
        harness.expect_nothing();
    }

    #[test]
    fn a_deleted_object_leaves_no_timer_behind() {
        let mut harness = Harness::with(accepted("orders"));
        harness.rollout = rollout(1);
        harness.expect_nothing();

        harness.set_verdict(orders(), None);
        harness.planner.recount([scope("orders")], harness.now);
        assert_eq!(harness.due_in(), None);

        // A new object of the same name does not inherit the time for which this one was pending.
        harness.advance(HOUR);
        harness.add(accepted("orders"));
        harness.expect_nothing();
    }

    #[test]
    fn a_write_that_fails_after_its_object_has_gone_leaves_nothing_behind() {
        let mut harness = Harness::with(accepted("orders"));
        let write = harness.expect_one("status MeshService");
        harness.set_verdict(orders(), None);
        harness.fail(write, api_error(404, "not found"));

        // Neither a backoff nor a wait for the watch delays the next write.
        harness.set_verdict(orders(), Some(accepted("orders")));
        harness.expect_one("status MeshService");
    }

    #[test]
    fn a_flood_of_unrelated_objects_does_not_displace_one_that_needs_a_write() {
        let mut harness = Harness::with(accepted("orders"));
        for index in 0..200 {
            let name = format!("other-{index}");
            harness.observe(&subject(Kind::Service, &name), live(&name));
        }
        harness.expect_one("status MeshService");
    }
}

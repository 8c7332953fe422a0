//! Statuses in which only the number of proxies changes.

use super::*;

const OBJECTS: usize = 400;

/// Many objects, each with a status that says `Ready`.
fn ready_mesh() -> Harness {
    let mut harness = Harness::new();
    for index in 0..OBJECTS {
        harness.add(accepted(&index.to_string()));
    }
    assert_eq!(run_for(&mut harness, MILLISECOND), OBJECTS);
    harness
}

/// Adds a proxy that is counted by every object.
fn add_proxy(harness: &mut Harness) {
    harness.rollout.total += 1;
    harness.rollout.acknowledged += 1;
    let scopes = (0..OBJECTS).map(|index| scope(&index.to_string()));
    harness.planner.recount(scopes, harness.now);
}

/// Runs the planner as the reconciler would, and returns the number of writes.
fn run_for(harness: &mut Harness, duration: Duration) -> usize {
    let end = harness.now + duration;
    let mut count = 0;
    while harness.now < end {
        for write in harness.writes() {
            harness.complete_status(write);
            count += 1;
        }
        let remaining = end - harness.now;
        harness.advance(harness.due_in().unwrap_or(remaining).min(remaining));
    }
    count
}

#[test]
fn churn_causes_five_writes_a_second() {
    let mut harness = ready_mesh();
    let mut writes = 0;
    for _ in 0..60 {
        add_proxy(&mut harness);
        writes += run_for(&mut harness, SECOND);
    }
    assert!((300..=340).contains(&writes), "{writes}");
}

#[test]
fn every_count_is_right_soon_after_the_churn_ends() {
    let mut harness = ready_mesh();
    add_proxy(&mut harness);
    assert_eq!(run_for(&mut harness, 11 * SECOND), OBJECTS);
    assert_eq!(harness.due_in(), None);
}

#[test]
fn pods_that_come_far_apart_cause_fewer_than_ten_writes_a_second() {
    let mut harness = ready_mesh();
    let mut writes = Vec::new();
    for _ in 0..20 {
        add_proxy(&mut harness);
        writes.push(run_for(&mut harness, 12 * SECOND));
    }

    let after_the_burst = writes[10..].iter().max();
    assert!(after_the_burst < Some(&120), "{writes:?}");
}

#[test]
fn an_edit_does_not_wait_behind_counts() {
    let mut harness = ready_mesh();
    add_proxy(&mut harness);
    run_for(&mut harness, SECOND);

    let mut edited = accepted("99");
    edited.meta.generation = 2;
    harness.set_verdict(subject(Kind::MeshService, "99"), Some(edited));
    let write = harness.writes_with_room(1).remove(0);
    assert_eq!(status(&write)["observedGeneration"], 2);
    assert_eq!(status(&write)["proxies"], "1/1");
}

#[test]
fn a_rejection_and_its_end_do_not_wait_behind_counts() {
    let mut harness = ready_mesh();
    add_proxy(&mut harness);
    run_for(&mut harness, SECOND);

    add_proxy(&mut harness);
    harness.rollout.acknowledged -= 1;
    harness.rollout.rejection = Some(("shop/web".into(), "bad".into()));
    assert_eq!(run_for(&mut harness, SECOND), OBJECTS);

    add_proxy(&mut harness);
    harness.rollout.acknowledged += 1;
    harness.rollout.rejection = None;
    assert_eq!(run_for(&mut harness, SECOND), OBJECTS);
}

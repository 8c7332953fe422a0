//! How the cost of an edit grows with ten times the services. It is measured in this process, from
//! an event through the compiler and the encoder into the xDS catalog.

use std::time::{Duration, Instant};

use bowline::control_plane::Engine;
use bowline::model::Mesh;
use bowline::translate::compile::Child;
use bowline::translate::store::decode::{UnknownFields, decode};
use bowline::translate::store::{Event, Kind, Object};
use bowline_test_support::usage::{Usage, percentile};
use jiff::Timestamp;
use serde_json::Value;

use crate::mesh::{Service, Shape};

const EDITS: usize = 2000;

/// The event that a watch would deliver for this object.
fn event((kind, mut object): (Kind, Value)) -> Event {
    let uid = format!(
        "{}/{}",
        object["metadata"]["namespace"], object["metadata"]["name"]
    );
    object["metadata"]["uid"] = uid.into();

    let metadata = serde_json::from_value(object["metadata"].clone()).unwrap();
    let decoded = decode(kind, &metadata, &object, UnknownFields::Refuse);
    Event::Upsert(decoded.unwrap().unwrap())
}

/// Adds a service's objects, and then the Kubernetes Service that the operator would create.
fn add_service(engine: &mut Engine, service: Service) {
    for object in service.declarations().into_iter().chain(service.pods()) {
        engine.apply(event(object));
    }

    for change in engine.publish(Timestamp::now()) {
        let Some(verdict) = change.new else {
            continue;
        };
        if let Some(Object::Service(mut child)) = verdict.children.first().and_then(Child::object) {
            let cluster_ip = [10, 96, (service.number / 256) as u8, service.number as u8];
            child.cluster_ips = vec![cluster_ip.into()];
            engine.apply(Event::Upsert(Object::Service(child)));
        }
    }
    engine.publish(Timestamp::now());
}

/// An engine that holds a mesh of one size, and what was measured on it.
struct MeasuredMesh {
    shape: Shape,
    engine: Engine,
    memory_mib: f64,
    edit_times: Vec<Duration>,
}

impl MeasuredMesh {
    fn build(services: usize) -> Self {
        let mib_before = Usage::of(std::process::id()).private_mib;
        let mut engine = Engine::new(Mesh::default());
        let shape = Shape::of(services);
        for service in shape.all() {
            add_service(&mut engine, service);
        }

        Self {
            shape,
            engine,
            memory_mib: Usage::of(std::process::id()).private_mib - mib_before,
            edit_times: Vec::new(),
        }
    }

    fn time_edit(&mut self, number: usize) {
        // Multiplying by a prime spreads the edits over the whole mesh.
        let service = self.shape.service(number * 7919);
        let edit = event(service.policy(2000 + number));

        let start = Instant::now();
        self.engine.apply(edit);
        self.engine.publish(Timestamp::now());
        self.edit_times.push(start.elapsed());
    }
}

/// Prints the time of an edit and the memory in a mesh of ten times `services`, beside those in a
/// mesh of `services`.
pub fn compare(services: usize) {
    let mut small = MeasuredMesh::build(services);
    let mut large = MeasuredMesh::build(10 * services);
    for number in 0..EDITS {
        small.time_edit(number);
        large.time_edit(number);
    }

    let small_time = percentile(&small.edit_times, 50);
    let time = percentile(&large.edit_times, 50);
    println!(
        "  an edit: {time:.0?}, {:.2} times the {small_time:.0?} with {services}",
        time.div_duration_f64(small_time)
    );

    let small_mib = small.memory_mib;
    let mib = large.memory_mib;
    println!(
        "  memory: {mib:.0} MiB, {:.1} times the {small_mib:.1} MiB",
        mib / small_mib
    );
}

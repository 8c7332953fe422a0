//! What the shelf says to Envoy and to the operator. The end-to-end tests show a real Envoy's side.

use envoy_types::pb::envoy::config::cluster::v3::Cluster;
use envoy_types::pb::envoy::config::listener::v3::Listener;
use envoy_types::pb::envoy::service::discovery::v3::Resource;
use envoy_types::pb::google::protobuf::Any;
use envoy_types::pb::google::rpc::Status;
use prost::Message;

use super::*;

const PORT: &str = "out/shop/a/80";
const CLUSTER: &str = "out/shop/a/80/v1";
const ADDRESS: &str = "10.0.0.1:80";

fn resource(name: &str, version: &str, value: Vec<u8>) -> Resource {
    Resource {
        name: name.into(),
        version: version.into(),
        resource: Some(Any {
            value,
            ..Any::default()
        }),
        ..Resource::default()
    }
}

fn http_cluster(name: &str) -> Resource {
    let cluster = Cluster {
        eds_cluster_config: Some(Default::default()),
        typed_extension_protocol_options: [("http".into(), Any::default())].into(),
        ..Cluster::default()
    };
    resource(name, "1", cluster.encode_to_vec())
}

fn listener(port: &str) -> Resource {
    let listener = Listener {
        stat_prefix: port.into(),
        ..Listener::default()
    };
    resource(ADDRESS, "1", listener.encode_to_vec())
}

/// Such as `Envoy gets Cluster a@1`. Messages that name no resource are left out.
fn describe(effect: &Effect) -> Vec<String> {
    let mut lines = Vec::new();
    match effect {
        Effect::ToEnvoy(push) => {
            let kind = kind_of(&push.type_url).unwrap();
            for Resource { name, version, .. } in &push.resources {
                lines.push(format!("Envoy gets {kind:?} {name}@{version}"));
            }
        }
        Effect::ToOperator(request) => {
            let kind = kind_of(&request.type_url).unwrap();
            for name in &request.resource_names_subscribe {
                lines.push(format!("subscribe to {kind:?} {name}"));
            }
            for name in &request.resource_names_unsubscribe {
                lines.push(format!("unsubscribe from {kind:?} {name}"));
            }
            for (name, version) in &request.initial_resource_versions {
                lines.push(format!("has {kind:?} {name}@{version}"));
            }
            if !request.response_nonce.is_empty() {
                lines.push(format!("acknowledge {kind:?}"));
            }
        }
        other => lines.push(format!("{other:?}")),
    }
    lines
}

impl Shelf {
    fn said(&mut self) -> Vec<String> {
        self.take_effects().iter().flat_map(describe).collect()
    }

    fn connect(&mut self) -> Vec<String> {
        self.begin_stream();
        self.receive_from_envoy(request_for(Kind::Cluster));
        self.receive_from_envoy(request_for(Kind::Listener));
        self.said()
    }

    fn push(&mut self, kind: Kind, resources: Vec<Resource>, removed: &[&str]) -> Vec<String> {
        self.receive_from_operator(DeltaDiscoveryResponse {
            type_url: kind.type_url().into(),
            nonce: "7".into(),
            resources,
            removed_resources: removed.iter().map(ToString::to_string).collect(),
            ..Default::default()
        });
        self.said()
    }

    fn subscribe(&mut self, kind: Kind, name: &str) -> Vec<String> {
        self.receive_from_envoy(DeltaDiscoveryRequest {
            resource_names_subscribe: vec![name.into()],
            ..request_for(kind)
        });
        self.said().split_off(1)
    }

    fn answer(&mut self, kind: Kind, nonce: u64, error: Option<Status>) -> Vec<String> {
        self.receive_from_envoy(DeltaDiscoveryRequest {
            response_nonce: format!("{NONCE_PREFIX}{nonce}"),
            error_detail: error,
            ..request_for(kind)
        });
        self.said()
    }

    fn first_call(&mut self) -> Vec<String> {
        self.load(ADDRESS.parse().unwrap());
        self.said()
    }
}

/// A shelf that has all of one port.
fn stocked() -> Shelf {
    let mut shelf = Shelf::new(0);
    shelf.connect();
    assert_eq!(
        shelf.push(Kind::Cluster, vec![http_cluster(CLUSTER)], &[]),
        ["subscribe to Endpoints out/shop/a/80/v1"]
    );
    assert_eq!(
        shelf.push(Kind::Endpoints, vec![resource(CLUSTER, "1", vec![])], &[]),
        ["acknowledge Endpoints"]
    );
    assert_eq!(
        shelf.push(Kind::Listener, vec![listener(PORT)], &[]),
        ["Deferred(10.0.0.1:80)", "subscribe to Routes out/shop/a/80"]
    );
    assert_eq!(
        shelf.push(Kind::Routes, vec![resource(PORT, "1", vec![])], &[]),
        ["acknowledge Routes"]
    );
    shelf
}

#[test]
fn a_first_call_gets_the_latest_configuration_with_clusters_before_listeners() {
    let mut shelf = stocked();
    shelf.push(Kind::Endpoints, vec![resource(CLUSTER, "2", vec![])], &[]);

    assert_eq!(
        shelf.first_call(),
        ["Envoy gets Cluster out/shop/a/80/v1@1"]
    );
    assert!(shelf.first_call().is_empty());
    assert_eq!(
        shelf.subscribe(Kind::Endpoints, CLUSTER),
        ["Envoy gets Endpoints out/shop/a/80/v1@2"]
    );
    assert!(shelf.answer(Kind::Endpoints, 2, None).is_empty());
    assert_eq!(
        shelf.answer(Kind::Cluster, 1, None),
        ["Envoy gets Listener 10.0.0.1:80@1"]
    );
    assert_eq!(
        shelf.subscribe(Kind::Routes, PORT),
        ["Envoy gets Routes out/shop/a/80@1"]
    );
    assert!(shelf.answer(Kind::Listener, 3, None).is_empty());
    assert_eq!(
        shelf.answer(Kind::Routes, 4, None),
        ["Released(10.0.0.1:80)"]
    );

    assert_eq!(
        shelf.push(Kind::Cluster, vec![http_cluster("out/shop/a/80/v2")], &[]),
        ["Envoy gets Cluster out/shop/a/80/v2@1"]
    );
}

#[test]
fn a_small_mesh_a_tcp_port_and_a_fallback_are_not_deferred() {
    let mut small = Shelf::new(1);
    small.connect();
    assert_eq!(
        small.push(Kind::Cluster, vec![http_cluster(CLUSTER)], &[]),
        ["Envoy gets Cluster out/shop/a/80/v1@1"]
    );

    let mut shelf = stocked();
    let tcp = resource("out/shop/db/5432/all", "1", vec![]);
    assert_eq!(
        shelf.push(Kind::Cluster, vec![tcp], &[]),
        ["Envoy gets Cluster out/shop/db/5432/all@1"]
    );
    assert_eq!(
        shelf.push(Kind::Cluster, vec![http_cluster("door/shop/a/80")], &[]),
        [
            "Envoy gets Cluster out/shop/a/80/v1@1",
            "Envoy gets Cluster door/shop/a/80@1"
        ]
    );
}

#[test]
fn a_new_stream_reports_what_the_shelf_has_and_resumes_a_load() {
    let mut shelf = stocked();
    shelf.first_call();
    assert_eq!(
        shelf.connect(),
        [
            "has Cluster out/shop/a/80/v1@1",
            "subscribe to Endpoints out/shop/a/80/v1",
            "has Endpoints out/shop/a/80/v1@1",
            "subscribe to Routes out/shop/a/80",
            "has Routes out/shop/a/80@1",
            "Envoy gets Cluster out/shop/a/80/v1@1",
            "has Listener 10.0.0.1:80@1",
        ]
    );
}

#[test]
fn a_service_that_is_removed_leaves_nothing() {
    let mut shelf = stocked();
    assert_eq!(
        shelf.push(Kind::Listener, vec![], &[ADDRESS]),
        [
            "Released(10.0.0.1:80)",
            "unsubscribe from Routes out/shop/a/80"
        ]
    );
    assert_eq!(
        shelf.push(Kind::Cluster, vec![], &[CLUSTER]),
        ["unsubscribe from Endpoints out/shop/a/80/v1"]
    );
    assert!(shelf.is_empty());
}

#[test]
fn an_address_that_passes_to_another_service_loads_that_one() {
    let mut shelf = stocked();
    shelf.push(Kind::Cluster, vec![http_cluster("out/shop/b/80/v1")], &[]);
    let said = shelf.push(Kind::Listener, vec![listener("out/shop/b/80")], &[]);
    assert!(!said.contains(&"Released(10.0.0.1:80)".into()), "{said:?}");
    assert_eq!(
        shelf.first_call(),
        ["Envoy gets Cluster out/shop/b/80/v1@1"]
    );
}

#[test]
fn what_envoy_rejects_is_left_to_the_operator() {
    let mut shelf = stocked();
    shelf.first_call();
    assert_eq!(
        shelf.answer(Kind::Cluster, 1, Some(Status::default())),
        ["Reconnect", "Released(10.0.0.1:80)"]
    );

    assert!(shelf.connect().is_empty());
    assert_eq!(
        shelf.push(Kind::Cluster, vec![http_cluster(CLUSTER)], &[]),
        ["Envoy gets Cluster out/shop/a/80/v1@1"]
    );
}

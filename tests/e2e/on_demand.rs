//! A sidecar that may call many services loads each one when it is first called.

use bowline_test_support::node::{OPERATORS, in_sidecar, node_pod};
use bowline_test_support::space::{ECHO, SYSTEM, Space, caller, kubectl, pod};
use bowline_test_support::{eventually, object, until};
use futures::future::join_all;
use serde_json::json;

/// Each port of a service has two clusters, so ten of these are more than a sidecar preloads.
fn service_with_16_ports(name: &str) -> String {
    let mut ports = Vec::new();
    for number in 80..96 {
        ports.push(json!({"name": format!("http-{number}"), "port": number, "targetPort": 8080}));
    }
    let spec = format!(
        "selector: {{app: orders}}, identity: orders, ports: {}",
        json!(ports)
    );
    object("MeshService", name, &spec)
}

async fn clusters(space: &Space) -> u64 {
    space.stat("web", "cluster_manager.active_clusters").await
}

/// Makes several calls at once, all of which must succeed at the first try.
async fn first_calls(space: &Space, url: &str) {
    let calls = (0..4).map(|_| space.call("web", url));
    for reply in join_all(calls).await {
        assert_eq!(caller(&reply), "web");
    }
}

#[tokio::test]
async fn a_first_call_works_after_edits_without_the_operator_and_after_envoy_restarts() {
    let space = Space::alone("on-demand").await;
    let mut manifests = String::new();
    for index in 0..10 {
        manifests += &service_with_16_ports(&format!("s{index}"));
    }
    space.declare(&manifests).await;
    space.start(&[node_pod(), pod("orders", ECHO)]).await;
    space.start(&[pod("web", ECHO)]).await;
    space.proxies("meshservice/s0", "2/2").await;

    let at_first = clusters(&space).await;
    assert!(at_first < 20, "{at_first}");
    first_calls(&space, "s0/").await;
    assert_eq!(clusters(&space).await, at_first + 2);

    // An edit of a service that is not loaded becomes `Ready`, and applies to the first call.
    let policy = object("CircuitPolicy", "s1", "service: s1, timeout: 100ms");
    space.declare(&policy).await;
    assert_eq!(clusters(&space).await, at_first + 2);
    assert_eq!(space.call("web", "s1/?delay=9s").await.status, 504);

    let envoy = in_sidecar(&space, "web", "envoy").await;
    space.exec("node", &format!("kill -KILL {envoy}")).await;
    space.reach("web", "s0/").await;
    first_calls(&space, "s2:81/").await;

    let scale = async |replicas: u32| {
        let scale = format!("scale deployment/bowline --replicas {replicas}");
        kubectl(SYSTEM).run(&scale).await
    };
    scale(0).await;
    let pods = async || {
        kubectl(SYSTEM)
            .run(&format!("get {OPERATORS} -o name"))
            .await
    };
    until("the operator is gone", pods, |names| {
        names.trim().is_empty()
    })
    .await;
    let without_operator = space.calls("web", 1, "s3:95/").await;

    scale(2).await;
    kubectl(SYSTEM)
        .run("rollout status deployment/bowline")
        .await;
    assert_eq!(caller(&without_operator[0]), "web");

    // After reconnecting, the proxy still follows the services that it has not loaded.
    space.run("delete meshservice s9").await;
    space.declare(&policy.replace("s1", "s4")).await;
    eventually("the edit applies", async || {
        space.call("web", "s4/?delay=1s").await.status == 504
    })
    .await;
    assert!(clusters(&space).await < 30);
}

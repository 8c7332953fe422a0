use bowline::control::Connection;
use bowline::envoy::Kind;
use bowline::pki::issuance::Request;
use bowline::pki::{Credential, Secret};
use bowline_test_support::operator::Cluster;
use bowline_test_support::service;
use envoy_types::pb::envoy::config::core::v3::Node;
use envoy_types::pb::envoy::service::discovery::v3::DeltaDiscoveryRequest;
use envoy_types::pb::envoy::service::discovery::v3::aggregated_discovery_service_client::AggregatedDiscoveryServiceClient;
use futures::StreamExt;
use serde_json::json;

async fn connect(cluster: &Cluster, credential: Option<&Credential>) -> Connection {
    Connection::open(&cluster.wire.address.to_string(), &cluster.trust_bundle().await, credential).await.unwrap()
}

async fn issue(cluster: &Cluster, token: &str) -> Result<Credential, String> {
    let (request, key) = Request::generate().unwrap();
    let issued = connect(cluster, None).await.issue(&request, &Secret::new(token.into())).await;
    issued.map(|issued| Credential { chain: issued.chain, key }).map_err(|error| error.to_string())
}

#[tokio::test]
async fn only_a_pods_token_of_bowlines_audience_gets_a_certificate() {
    let cluster = Cluster::start().await;
    cluster.pod("web", "web", json!({}), "bowline-proxy", "127.0.0.3").await;
    let good = cluster.token("web", "web", "bowline.dev").await;
    assert!(issue(&cluster, &good).await.is_ok());

    let other_audience = cluster.token("web", "web", "https://kubernetes.default.svc").await;
    let unbound = cluster.kubectl.run("create token web --audience bowline.dev").await;
    for token in [other_audience.as_str(), unbound.trim(), "admin-token", "nonsense"] {
        let refusal = issue(&cluster, token).await.unwrap_err();
        assert!(refusal.contains("401"), "{refusal}");
    }
    assert!(!cluster.operator.as_ref().unwrap().log().contains(&other_audience));
}

#[tokio::test]
async fn the_certificate_and_not_the_node_decides_what_xds_gives() {
    let cluster = Cluster::start().await;
    cluster.kubectl.apply(&service("payments", "allow: [{serviceAccount: orders}]")).await;
    cluster.pod("web", "web", json!({}), "bowline-proxy", "127.0.0.3").await;
    cluster.kubectl.wait_ready("meshservice/payments").await;
    let credential = issue(&cluster, &cluster.token("web", "web", "bowline.dev").await).await.unwrap();
    let ask = async |credential| {
        let request = DeltaDiscoveryRequest {
            node: Some(Node { id: "shop/orders".into(), ..Node::default() }),
            type_url: Kind::Routes.type_url().into(),
            resource_names_subscribe: vec!["out/shop/payments/80".into()],
            ..Default::default()
        };
        let requests = futures::stream::iter([request]).chain(futures::stream::pending());
        let mut client = AggregatedDiscoveryServiceClient::new(connect(&cluster, credential).await);
        client.delta_aggregated_resources(requests).await?.into_inner().message().await
    };
    assert_eq!(ask(None).await.unwrap_err().code(), tonic::Code::Unauthenticated);
    let response = ask(Some(&credential)).await.unwrap().unwrap();
    assert!(response.resources.is_empty() && response.removed_resources == ["out/shop/payments/80"]);
}

#[tokio::test]
async fn the_ca_survives_a_restart_and_a_damaged_one_is_never_replaced() {
    let mut cluster = Cluster::start().await;
    let root = cluster.trust_bundle().await;
    cluster.restart_operator().await;
    connect(&cluster, None).await;
    assert_eq!(cluster.trust_bundle().await, root);

    cluster.operator = None;
    cluster.kubectl.patch("-n default secret/bowline-ca", json!({"stringData": {"tls.key": "damaged"}})).await;
    let damaged = cluster.kubectl.get("-n default secret/bowline-ca").await;
    cluster.spawn_operator(&[]).logged("the Secret default/bowline-ca is damaged").await;
    assert_eq!(cluster.kubectl.get("-n default secret/bowline-ca").await, damaged);
}

//! An API server that holds the mesh.

use std::time::Duration;

use bowline::model::{Key, TrustDomain};
use bowline::operator::ca;
use bowline::pki::{Authority, Holder};
use bowline::translate::store::Kind;
use bowline_test_support::api_server::ApiServer;
use futures::StreamExt;
use jiff::Timestamp;
use kube::api::{DynamicObject, Patch, PatchParams};
use kube::{Api, Client, ResourceExt};
use serde_json::{Value, json};

use crate::mesh::{Service, Shape};
use crate::operator::Operator;

/// The operator counts as idle once it has pushed and written nothing for this long.
const QUIET: Duration = Duration::from_secs(4);

pub struct Cluster {
    pub shape: Shape,
    pub client: Client,
    /// The identities of the mesh's pods.
    pub holders: Vec<Holder>,
    pub server: ApiServer,
}

pub fn api(client: &Client, kind: Kind, namespace: &str) -> Api<DynamicObject> {
    Api::namespaced_with(client.clone(), namespace, &kind.resource())
}

/// Applies an object, and then its status if it has one.
pub async fn apply(client: &Client, (kind, mut object): (Kind, Value)) -> DynamicObject {
    let status = object.as_object_mut().unwrap().remove("status");
    let namespace = object["metadata"]["namespace"].as_str().unwrap();
    let name = object["metadata"]["name"].as_str().unwrap();
    let api = api(client, kind, namespace);

    let params = PatchParams::apply("bench").force();
    let applied = api
        .patch(name, &params, &Patch::Apply(&object))
        .await
        .unwrap();

    if status.is_some() {
        let patch = Patch::Merge(json!({"status": status}));
        api.patch_status(name, &PatchParams::default(), &patch)
            .await
            .unwrap();
    }
    applied
}

/// Creates a pod of the service, and returns its identity.
pub async fn create_pod(client: &Client, service: Service, pod: (Kind, Value)) -> Holder {
    let applied = apply(client, pod).await;
    Holder {
        account: Key::new(&service.namespace(), &service.name()),
        pod: applied.uid().unwrap().into(),
    }
}

/// Loads the operator's CA from its Secret.
pub async fn load_authority(client: &Client) -> Authority {
    let secrets = Api::namespaced(client.clone(), "default");
    let secret = secrets.get(ca::SECRET).await.unwrap();
    let stored = ca::decode(&secret).unwrap();
    Authority::new(TrustDomain::default(), &stored, Timestamp::now()).unwrap()
}

async fn create_namespaces(server: &ApiServer, shape: Shape) {
    let mut manifests = String::new();
    for service in shape.all().step_by(shape.in_a_namespace) {
        let name = service.namespace();
        let namespace =
            json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name}});
        manifests.push_str(&namespace.to_string());
    }
    server.kubectl.run_with("create -f -", &manifests).await;
}

/// Creates all the objects of a service, and returns the identities of its pods.
async fn populate(client: &Client, service: Service) -> Vec<Holder> {
    let (kind, mut account) = service.object(Kind::ServiceAccount, "", Value::Null);
    account.as_object_mut().unwrap().remove("spec");
    apply(client, (kind, account)).await;

    for object in service.declarations() {
        apply(client, object).await;
    }

    let mut holders = Vec::new();
    for pod in service.pods() {
        holders.push(create_pod(client, service, pod).await);
    }
    holders
}

impl Cluster {
    pub async fn start(shape: Shape) -> Self {
        let server = ApiServer::start().await;
        server.install_gateway_api().await;
        create_namespaces(&server, shape).await;

        let client = server.client().await;
        let holders = futures::stream::iter(shape.all())
            .map(|service| populate(&client, service))
            .buffered(8)
            .concat()
            .await;
        Self {
            shape,
            client,
            holders,
            server,
        }
    }

    async fn all_services_count(&self, proxies: usize) -> bool {
        let expected = format!("{proxies}/{proxies}");
        let api =
            Api::<DynamicObject>::all_with(self.client.clone(), &Kind::MeshService.resource());
        let services = api.list(&Default::default()).await.unwrap();
        services
            .iter()
            .all(|service| service.data["status"]["proxies"] == expected)
    }

    /// Waits until the leader is idle, and every service's status has this count of proxies.
    pub async fn settle(&self, leader: &Operator, proxies: usize) {
        for _ in 0..500 {
            let before = leader.activity().await;
            tokio::time::sleep(QUIET).await;

            let is_idle = leader.activity().await == before;
            if is_idle && self.all_services_count(proxies).await {
                return;
            }
        }
        panic!("the operator does not settle at {proxies} proxies for each service");
    }
}

//! 10,000 services and 20,000 proxies on two replicas of the operator, which also issue the
//! proxies' certificates.

use std::net::SocketAddr;
use std::process::Command;
use std::time::{Duration, Instant};

use bowline::model::KeyAlgorithm;
use bowline::pki::issuance::{self, AUDIENCE, Answer};
use bowline::pki::{Credential, Secret};
use bowline::protocol::Connection;
use bowline::translate::store::Kind;
use bowline_test_support::process::{Port, Process};
use k8s_openapi::api::authentication::v1::TokenRequest;
use k8s_openapi::api::core::v1::ServiceAccount;
use kube::{Api, Client};
use serde_json::json;

use crate::cluster::{Cluster, apply, load_authority};
use crate::edits::Editor;
use crate::mesh::{Service, Shape};
use crate::operator::Operator;
use crate::proxy::{self, Fleet};

const SHAPE: Shape = Shape::of(10_000);
/// For each replica. The operator lets one address ask for 50 certificates a second.
const ARRIVALS_PER_SECOND: u32 = 48;

pub async fn run() {
    println!("{} services, on two replicas", SHAPE.services);
    let cluster = Cluster::start(SHAPE).await;
    let port = Port::reserve();

    let start = Instant::now();
    let leader = start_replica(&cluster, 0, port.address().port()).await;
    cluster.settle(&leader, 0).await;
    println!(
        "  a first install: {:.1?} of CPU with {} writes, in {:.0?}",
        leader.cpu(),
        leader.activity().await.writes,
        start.elapsed()
    );

    let follower = start_replica(&cluster, 1, port.address().port()).await;
    println!("  the other replica's start: {:.1?} of CPU", follower.cpu());
    let replicas = [("the leader", &leader), ("the other", &follower)];
    for (name, replica) in replicas {
        replica.print_memory(name);
    }

    println!("{} proxies get a certificate and arrive", SHAPE.proxies());
    let mut fleets = Vec::new();
    let arrive = async {
        for (index, (_, replica)) in replicas.iter().enumerate() {
            fleets.push(start_fleet(&cluster, index, replica.address));
        }
        cluster.settle(&leader, SHAPE.callers()).await;
    };
    print_cpu(&replicas, arrive).await;

    println!("100 edits");
    let mut editor = Editor::new(&cluster.client).await;
    print_cpu(&replicas, editor.time_until_ready(SHAPE.sample(100))).await;

    println!("Idle for 30s");
    print_cpu(&replicas, tokio::time::sleep(Duration::from_secs(30))).await;
    for (name, replica) in replicas {
        replica.print_memory(name);
    }
}

async fn print_cpu(replicas: &[(&str, &Operator); 2], work: impl Future<Output = ()>) {
    let cpu_before = replicas.map(|(_, replica)| replica.cpu());
    let start = Instant::now();
    work.await;

    let time = start.elapsed();
    for ((name, replica), before) in replicas.iter().zip(cpu_before) {
        let cpu = replica.cpu() - before;
        println!("  {name}: {cpu:.2?} of CPU in {time:.0?}");
    }
}

/// Starts a replica with the Pod and the Service by which the other one finds it.
async fn start_replica(cluster: &Cluster, index: usize, port: u16) -> Operator {
    let name = format!("operator-{index}");
    let ip = format!("127.0.0.{}", index + 2);
    let labels = json!({"app": "operator"});
    let service = json!({
        "apiVersion": "v1", "kind": "Service",
        "metadata": {"name": "bowline", "namespace": "default"},
        "spec": {"selector": labels, "ports": [{"port": port}]},
    });
    let account = json!({
        "apiVersion": "v1", "kind": "ServiceAccount",
        "metadata": {"name": "default", "namespace": "default"},
    });
    let pod = json!({
        "apiVersion": "v1", "kind": "Pod",
        "metadata": {"name": name, "namespace": "default", "labels": labels},
        "spec": {"containers": [{"name": "operator", "image": "none"}]},
        "status": {"podIPs": [{"ip": ip}], "podIP": ip},
    });
    apply(&cluster.client, (Kind::Service, service)).await;
    apply(&cluster.client, (Kind::ServiceAccount, account)).await;
    apply(&cluster.client, (Kind::Pod, pod)).await;

    let installation = json!({
        "service": "bowline", "address": "bowline.default.svc:15010",
        "image": "none", "imagePullPolicy": "Never", "imagePullSecrets": [],
        "sidecarResources": {}, "gatewayResources": {},
        "gatewayReplicas": 1, "gatewayServiceType": "ClusterIP",
    });
    let arguments = [
        &format!("--name={name}"),
        &format!("--listen={ip}:{port}"),
        &format!("--installation={installation}"),
        "--webhook-listen=127.0.0.1:0",
    ];
    Operator::start_with(&cluster.server, &arguments).await
}

/// Each replica's proxies have a process of their own, because of the limit on open files.
fn start_fleet(cluster: &Cluster, pod_index: usize, operator: SocketAddr) -> Process {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.env("KUBECONFIG", &cluster.server.kubectl.kubeconfig);
    command.args(["fleet", &pod_index.to_string(), &operator.to_string()]);
    Process::start(&mut command)
}

/// Runs the proxy of one pod of each service, until the process is killed.
pub async fn run_fleet(pod_index: usize, operator: &str) {
    let client = Client::try_default().await.unwrap();
    let bundle = load_authority(&client).await.trust().bundle.clone();
    let (fleet, _) = Fleet::new(operator.into(), bundle);

    let mut ticks = tokio::time::interval(Duration::from_secs(1) / ARRIVALS_PER_SECOND);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    for service in SHAPE.all() {
        ticks.tick().await;
        let client = client.clone();
        let fleet = fleet.clone();
        tokio::spawn(async move {
            let token = pod_token(client, service, pod_index).await;
            let ask = || ask_for_certificate(&fleet, &token);
            let credential = bowline::util::net::persist("get a certificate", ask).await;
            proxy::run(fleet, credential).await;
        });
    }
    std::future::pending().await
}

async fn pod_token(client: Client, service: Service, pod_index: usize) -> Secret {
    let pod = json!({"apiVersion": "v1", "kind": "Pod", "name": service.pod_name(pod_index)});
    let request = json!({"spec": {"audiences": [AUDIENCE], "boundObjectRef": pod}});
    let request: TokenRequest = serde_json::from_value(request).unwrap();

    let accounts = Api::<ServiceAccount>::namespaced(client, &service.namespace());
    let answer = accounts
        .create_token_request(&service.name(), &Default::default(), &request)
        .await
        .unwrap();
    let token = &json!(answer.status)["token"];
    Secret::new(token.as_str().unwrap().into())
}

/// Asks as an agent does, on a connection of its own.
async fn ask_for_certificate(fleet: &Fleet, token: &Secret) -> anyhow::Result<Credential> {
    let mut connection = Connection::open(&fleet.operator, &fleet.bundle, None).await?;
    let (request, key) = issuance::Request::generate(KeyAlgorithm::default())?;
    let Answer::Issued(issued) = connection.issue(&request, token).await? else {
        panic!("the CA wants another kind of key");
    };
    Ok(Credential {
        chain: issued.chain,
        key,
    })
}

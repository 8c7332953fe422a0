//! 1,000 services in one namespace, so that every proxy may call them all.

use std::process::Command;
use std::time::Instant;

use bowline_test_support::call::call;
use bowline_test_support::process::{Port, Process, children};
use bowline_test_support::usage::Usage;
use bowline_test_support::{bowline, eventually};

use crate::edits;
use crate::mesh::Shape;
use crate::rig::Rig;

const SHAPE: Shape = Shape {
    services: 1000,
    in_a_namespace: 1000,
};
/// The simulated proxies share the operator's cores, and each reads all of the configuration. So
/// only some of the pods get one.
const PROXIES: usize = 200;
const ARRIVALS_PER_SECOND: u32 = 5;

pub async fn run() {
    println!("{} services in one namespace", SHAPE.services);
    let mut rig = Rig::start(SHAPE).await;

    println!("A real sidecar");
    // Without traffic capture, nothing can be loaded on a first call.
    measure_sidecar(&rig, "with everything in Envoy", &[]).await;
    measure_sidecar(&rig, "as in a pod", &["--capture"]).await;

    println!("{PROXIES} proxies arrive, {ARRIVALS_PER_SECOND} a second");
    rig.measure_sync(rig.connect(PROXIES, ARRIVALS_PER_SECOND))
        .await;

    println!("20 edits, each for {PROXIES} proxies");
    edits::policies(&mut rig, SHAPE.sample(20), PROXIES).await;
    rig.operator.print_memory("the whole run");
}

/// Starts the agent and Envoy of one pod, and prints what they use until they are ready.
async fn measure_sidecar(rig: &Rig, what: &str, flags: &[&str]) {
    let service = SHAPE.service(0);
    let server = &rig.cluster.server;
    let create_token = format!(
        "create token {} --namespace {} --audience bowline.dev \
         --bound-object-kind Pod --bound-object-name {}",
        service.name(),
        service.namespace(),
        service.pod_name(0)
    );
    let folder = server.folder.path();
    let token = server.kubectl.run(&create_token).await;
    std::fs::write(folder.join("token"), token).unwrap();
    std::fs::write(folder.join("roots"), &rig.fleet.bundle).unwrap();

    let admin = Port::reserve();
    let mut command = Command::new(bowline());
    command.current_dir(folder).env("TMPDIR", folder);
    command.args(["agent", "--token-file=token", "--trust-bundle=roots"]);
    command.arg(format!("--operator={}", rig.operator.address));
    command.arg(format!("--admin={}", admin.address()));

    let start = Instant::now();
    let agent = Process::start(command.args(flags));
    eventually("Envoy is ready", async || {
        let reply = call(admin.address(), "admin/ready").try_send().await;
        reply.is_ok_and(|reply| reply.status == 200)
    })
    .await;
    let time = start.elapsed();

    let envoy = Usage::of(children(agent.id())[0]);
    let agent = Usage::of(agent.id());
    println!(
        "  {what}: ready after {time:.2?} and {:.2?} of CPU; \
         Envoy has {:.0} MiB of private memory, and the agent {:.0} MiB",
        envoy.cpu + agent.cpu,
        envoy.private_mib,
        agent.private_mib
    );
}

//! Calls from one pod to another: HTTP with policies, bulk TCP, and the time that a pod takes to start.

use bowline_test_support::openssl::Openssl;
use bowline_test_support::space::{IDLE, Space, bare};
use bowline_test_support::usage::percentile;
use bowline_test_support::{node, replace, service, until};
use jiff::Timestamp;
use serde_json::Value;

use crate::measure::{Load, Setup, cpu_time, in_turn, side_by_side};
use crate::peers;
use crate::pods::{self, server, service_with_policies, tools};

const TENANT: Load = Load::Fixed("x-tenant: a");

pub async fn http(space: &Space, openssl: &Openssl) {
    let local = service_with_policies("local", "scope: Replica");
    let global = service_with_policies("global", "scope: Global, onStoreFailure: Deny");
    space.declare(&(local + &global)).await;
    let callers = [tools("web-1", IDLE), tools("web-2", IDLE)];
    space
        .start(&[server("local"), server("global"), bare(server("direct"))])
        .await;
    space.start(&callers).await;

    let http = || peers::http(Vec::new());
    let ip = pods::start_bare_server(space, openssl, server("bare"), http()).await;
    pods::start_bare_caller(space, openssl, "plain", http(), &ip).await;

    let [direct_ip, _] = space.ips("direct").await;
    let direct = Setup {
        name: "No proxy",
        caller: "outside",
        host: format!("{direct_ip}:8080"),
        processes: Vec::new(),
    };
    let bare = Setup {
        name: "bare Envoys",
        caller: "plain",
        host: format!("{ip}:8080"),
        processes: pods::bare_envoys(space, &["plain", "bare"]).await,
    };
    let local = Setup {
        name: "Sidecars",
        caller: "web-1",
        host: "local".into(),
        processes: pods::sidecars(space, &["web-1", "local"]).await,
    };
    let mut global = Setup {
        name: "Sidecars with a global limit",
        caller: "web-2",
        host: "global".into(),
        processes: pods::sidecars(space, &["web-2", "global"]).await,
    };
    // The operator holds the buckets.
    global.processes.extend(node::operators(space).await);

    side_by_side(space, TENANT, &local, &bare).await;
    side_by_side(space, TENANT, &global, &local).await;
    println!("At a fixed rate, in turn");
    in_turn(space, TENANT, &[&direct, &bare, &local, &global]).await;

    for program in ["bowline", "envoy"] {
        let process = node::in_sidecar(space, "local", program).await;
        let private = node::usage(space, &process).await.private_mib;
        println!("{program} in a sidecar: {private:.1} MiB of private memory");
    }
}

pub async fn bulk_tcp(space: &Space, openssl: &Openssl) {
    let sink = |name| tools(name, "exec iperf3 --server --port 8080");
    let ports = ("port: 80, targetPort: 8080", "port: 8080, protocol: TCP");
    space
        .declare(&replace(&service("sink", ""), ports.0, ports.1))
        .await;
    space.start(&[sink("sink"), tools("source", IDLE)]).await;
    let ip = pods::start_bare_server(space, openssl, sink("drain"), peers::tcp()).await;
    pods::start_bare_caller(space, openssl, "tap", peers::tcp(), &ip).await;

    let setups = [
        Setup {
            name: "bare Envoys",
            caller: "tap",
            host: ip,
            processes: pods::bare_envoys(space, &["tap", "drain"]).await,
        },
        Setup {
            name: "Sidecars",
            caller: "source",
            host: "sink".into(),
            processes: pods::sidecars(space, &["source", "sink"]).await,
        },
    ];

    let mut results = [Vec::new(), Vec::new()];
    for _ in 0..5 {
        for (setup, rounds) in setups.iter().zip(&mut results) {
            rounds.push(send_for_three_seconds(space, setup).await);
        }
    }

    println!("One TCP connection, in turn");
    for (setup, rounds) in setups.iter().zip(&results) {
        let (rate, cpu) = percentile(rounds, 50);
        println!(
            "  {}: {rate:.1} Gbit/s, {cpu:.2} s of CPU for a GB",
            setup.name
        );
    }
}

/// Returns the gigabits a second, and the seconds of CPU time for a gigabyte.
async fn send_for_three_seconds(space: &Space, setup: &Setup) -> (f64, f64) {
    let cpu_before = cpu_time(space, setup).await;
    let command = format!("iperf3 --json --time 3 --port 8080 --client {}", setup.host);
    let send = async || {
        let report = space
            .try_exec(setup.caller, &command)
            .await
            .unwrap_or_default();
        let mut report: Value = serde_json::from_str(&report).unwrap_or_default();
        report["end"]["sum_received"].take()
    };
    let received = until(setup.name, send, Value::is_object).await;

    let cpu_seconds = (cpu_time(space, setup).await - cpu_before) / 1e6;
    let giga = |name: &str| received[name].as_f64().unwrap() / 1e9;
    (giga("bits_per_second"), cpu_seconds / giga("bytes"))
}

pub async fn start_time(space: &Space) {
    let script = format!("echo started; {IDLE}");
    let mut without = Vec::new();
    let mut with = Vec::new();
    for number in 0..9 {
        let plain = bare(tools(&format!("job-plain-{number}"), &script));
        without.push(seconds_to_start(space, plain).await);
        with.push(seconds_to_start(space, tools(&format!("job-{number}"), &script)).await);
    }

    for (what, times) in [("without", without), ("with", with)] {
        println!(
            "An application starts after {:.2} s ({:.2} to {:.2}) {what} a sidecar",
            percentile(&times, 50),
            percentile(&times, 0),
            percentile(&times, 100)
        );
    }
}

/// From before the pod is created until the application's first line. Both use this machine's clock.
async fn seconds_to_start(space: &Space, pod: Value) -> f64 {
    let name = pod["metadata"]["name"].as_str().unwrap().to_owned();
    let before = Timestamp::now();
    space.start(&[pod]).await;

    let read_log = async || space.run(&format!("logs --timestamps -c app {name}")).await;
    let log = until("it has started", read_log, |log| log.contains("started")).await;
    space.run(&format!("delete pod {name}")).await;

    let started: Timestamp = log.split(' ').next().unwrap().parse().unwrap();
    before.duration_until(started).as_secs_f64()
}

//! One replica of the operator, and what it has used and done.

use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use bowline_test_support::api_server::ApiServer;
use bowline_test_support::call::metric;
use bowline_test_support::process::{Process, signal};
use bowline_test_support::usage::Usage;
use rustix::process::Signal;

pub struct Operator {
    pub address: SocketAddr,
    health: SocketAddr,
    process: Process,
}

/// The operator's counts of what it has done so far.
#[derive(PartialEq)]
pub struct Activity {
    pub pushes: u64,
    /// Writes to Kubernetes, other than those of the Lease.
    pub writes: u64,
}

impl Operator {
    pub async fn start(server: &ApiServer) -> Self {
        Self::start_with(server, &["--listen", "127.0.0.1:0"]).await
    }

    /// Returns once the operator serves proxies.
    pub async fn start_with(server: &ApiServer, arguments: &[&str]) -> Self {
        let mut command = Command::new(bowline_test_support::bowline());
        command.env("KUBECONFIG", &server.kubectl.kubeconfig);
        command.args(["operator", "--namespace", "default"]);
        command.args(["--health-listen", "127.0.0.1:0"]);
        let process = Process::start(command.args(arguments));

        let health_line = process.logged("metrics address=").await;
        Self {
            health: health_line.rsplit('=').next().unwrap().parse().unwrap(),
            address: process.address().await,
            process,
        }
    }

    /// Ends the operator as the kubelet would, so that it releases its Lease.
    pub async fn stop(mut self) {
        signal(self.process.id(), Signal::TERM);
        self.process.ended().await;
    }

    pub fn usage(&self) -> Usage {
        Usage::of(self.process.id())
    }

    pub fn cpu(&self) -> Duration {
        self.usage().cpu
    }

    pub async fn activity(&self) -> Activity {
        Activity {
            pushes: metric(self.health, "xds_pushes_total", "").await,
            writes: metric(self.health, "kubernetes_writes_total", "").await,
        }
    }

    pub fn print_memory(&self, when: &str) {
        let usage = self.usage();
        println!(
            "  {when}: {:.0} MiB at the peak; {:.0} MiB are private",
            usage.peak_mib, usage.private_mib
        );
    }
}

//! The command line: the list of commands, and the entry point that runs one of them.

mod adopt;
mod ca;
mod capture;
mod check;
mod common;
mod crds;
mod dashboard;
mod echo;
mod explain;
mod history;
mod ready;
mod render;
mod rollback;
mod status;

use std::io::IsTerminal;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser};
use tracing_subscriber::EnvFilter;

use crate::capture::node_agent;
use crate::tools::dev;
use crate::{agent, operator};

/// mTLS, API versions, rate limits and circuit breakers for Kubernetes, from five resources
#[derive(Parser)]
#[command(
    version,
    after_help = "BOWLINE_LOG sets the log level, such as debug or warn."
)]
enum Command {
    /// Print the resources that put an existing application into the mesh
    #[command(after_help = "Examples:\n  bowline adopt manifests/ >mesh.yaml\n  \
        bowline adopt -n shop --from-traffic --strict | kubectl apply -f -")]
    Adopt(adopt::Arguments),
    /// Run manifests on this machine, with real Envoys and no cluster
    #[command(after_help = "Example:\n  bowline dev examples/shop\n  \
        curl -i http://127.0.0.1:8080/shop/v1/orders")]
    Dev(dev::Settings),
    /// Find mistakes in manifests, without a cluster
    #[command(after_help = "Examples:\n  bowline check examples/shop\n  \
        kubectl kustomize examples/kustomize/production | bowline check --strict -")]
    Check(check::Arguments),
    /// Show the Kubernetes objects or the Envoy configuration that Bowline generates
    #[command(after_help = "Examples:\n  bowline render examples/shop\n  \
        bowline render -n shop --workload orders-v1 -o json")]
    Render(render::Arguments),
    /// Show how a request would be handled, and which objects decide that
    #[command(after_help = "Examples:\n  \
        bowline explain -n shop --from web http://orders/items -H 'Accept-Version: 2'\n  \
        bowline explain --gateway edge -X POST http://localhost/shop/v1/orders examples/shop")]
    Explain(explain::Arguments),
    /// Show services, open circuits, certificates and the callers of deprecated versions
    #[command(after_help = "Examples:\n  bowline status -n shop\n  \
        bowline status -A -o json")]
    Status(status::Arguments),
    /// Show an object's accepted specs, and who changed what
    #[command(after_help = "Example:\n  bowline history -n shop ratelimit/orders")]
    History(history::Arguments),
    /// Go back to an earlier spec, and wait until it is in effect
    #[command(
        after_help = "Examples:\n  bowline rollback -n shop ratelimit/orders\n  \
        bowline rollback -n shop meshservice/orders --to-revision 3 --dry-run"
    )]
    Rollback(rollback::Arguments),
    /// Serve a web page on this machine with a graph of which services call which
    #[command(after_help = "Example:\n  bowline dashboard -n shop")]
    Dashboard(dashboard::Arguments),
    /// Run the control plane for a cluster
    Operator(crate::control_plane::OperatorSettings),
    /// Run one pod's proxy: start Envoy and keep its certificate renewed
    Agent(agent::Settings),
    /// Redirect a pod's connections through its sidecar; the injected init container runs this
    #[command(hide = true)]
    Capture(capture::Arguments),
    /// Redirect the connections of a node's meshed pods; the DaemonSet bowline-node runs this
    #[command(hide = true)]
    NodeAgent(node_agent::Settings),
    /// Succeed if this pod has a sidecar that is ready; `helm test` runs this
    #[command(hide = true)]
    Ready(ready::Arguments),
    /// Show or rotate the mesh's root certificate
    #[command(after_help = "Example:\n  bowline ca rotate && watch bowline ca status")]
    Ca(ca::Arguments),
    /// Print the CustomResourceDefinitions
    #[command(after_help = "Example:\n  bowline crds | kubectl apply --server-side -f -")]
    Crds(crds::Arguments),
    /// Run a test server that describes each request; it serves HTTP/1, HTTP/2 and gRPC health
    #[command(after_help = "A request may ask for ?status=503 and ?delay=250ms, \
        or send x-echo-status and x-echo-delay.")]
    Echo(echo::Arguments),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(bowline completions bash)")]
    Completions { shell: clap_complete::Shell },
}

pub fn main() -> ExitCode {
    let command = Command::parse();
    init_logging();

    match run_in_runtime(command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn init_logging() {
    let filter = EnvFilter::try_from_env("BOWLINE_LOG")
        .unwrap_or_else(|_| EnvFilter::new("warn,bowline=info"));
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .init();
}

fn run_in_runtime(command: Command) -> Result<()> {
    crate::util::process::raise_file_limit();

    // Every pod or node runs these, so they have to be small, and one thread is enough for them.
    let mut builder = match command {
        Command::Agent(_) | Command::Capture(_) | Command::NodeAgent(_) => {
            tokio::runtime::Builder::new_current_thread()
        }
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    // The operator starts further threads for its heavy work.
    if matches!(command, Command::Operator(_)) {
        builder.worker_threads(1);
    }
    let runtime = builder.enable_all().build()?;
    runtime.block_on(run(command))
}

async fn run(command: Command) -> Result<()> {
    match command {
        Command::Adopt(arguments) => adopt::run(arguments).await,
        Command::Dev(settings) => dev::run(settings).await,
        Command::Operator(settings) => operator::run(settings).await,
        Command::Agent(settings) => agent::run(settings).await,
        Command::Check(arguments) => check::run(arguments),
        Command::Render(arguments) => render::run(arguments).await,
        Command::Explain(arguments) => explain::run(arguments).await,
        Command::Status(arguments) => status::run(arguments).await,
        Command::History(arguments) => history::run(arguments).await,
        Command::Rollback(arguments) => rollback::run(arguments).await,
        Command::Dashboard(arguments) => dashboard::run(arguments).await,
        Command::Completions { shell } => print_completions(shell),
        Command::Capture(arguments) => capture::run(&arguments).await,
        Command::NodeAgent(settings) => node_agent::run(settings).await,
        Command::Ready(arguments) => ready::run(arguments).await,
        Command::Ca(arguments) => ca::run(arguments).await,
        Command::Crds(arguments) => crds::run(&arguments),
        Command::Echo(arguments) => echo::run(arguments).await,
    }
}

fn print_completions(shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "bowline", &mut script);
    common::print(&String::from_utf8_lossy(&script))
}

use std::net::SocketAddr;

use anyhow::{Context, Result};
use tokio::net::TcpListener;

#[derive(clap::Args)]
pub struct Arguments {
    /// Where to listen
    #[arg(long, default_value = "127.0.0.1:8080", value_name = "ADDRESS")]
    listen: SocketAddr,
    /// What to call itself in responses
    #[arg(long, env = "HOSTNAME", default_value = "echo")]
    name: String,
}

pub async fn run(Arguments { listen, name }: Arguments) -> Result<()> {
    let termination = crate::process::termination()?;
    let listener = TcpListener::bind(listen).await.with_context(|| format!("cannot listen on {listen}"))?;
    tracing::info!(address = %listener.local_addr()?, "serving");
    crate::echo::serve(listener, name, termination).await;
    Ok(())
}

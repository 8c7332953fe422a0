use std::net::SocketAddr;

use anyhow::Result;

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
    let listener = crate::net::listen(listen).await?;
    tracing::info!(address = %listener.local_addr()?, "serving");
    crate::echo::serve(listener, name, termination).await;
    Ok(())
}

//! Threads for the port that proxies call.
//!
//! A flood of proxies can keep these busy for minutes. On threads of their own, it does not delay the
//! probes, the webhook or the renewal of the Lease.

use anyhow::Result;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};

/// The server stops when this is dropped.
pub struct ServerThreads(Option<Runtime>);

impl ServerThreads {
    pub fn start<F: Future<Output = ()> + Send + 'static>(
        listener: TcpListener,
        serve: impl FnOnce(TcpListener) -> F,
    ) -> Result<Self> {
        // A node may have many cores, but each further thread costs memory and wake-ups.
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let runtime = Builder::new_multi_thread()
            .worker_threads((cores / 2).clamp(1, 4))
            .thread_name("server")
            .enable_all()
            .build()?;
        let handle = runtime.handle().clone();
        let threads = Self(Some(runtime));

        // A socket belongs to the runtime in which it was last registered.
        let _in_new_runtime = handle.enter();
        let listener = TcpListener::from_std(listener.into_std()?)?;
        handle.spawn(serve(listener));
        Ok(threads)
    }
}

impl Drop for ServerThreads {
    fn drop(&mut self) {
        // Simply dropping a runtime blocks, which an asynchronous caller must not do.
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

//! A thread for the reconciler, its watches and its writes.
//!
//! Together on one thread, these never have to wake another. Apart from the server's threads, a
//! long compilation delays no proxy, certificate or probe.

use anyhow::{Context, Result};
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;
use tokio_util::task::AbortOnDropHandle;

/// The thread ends when this is dropped.
pub struct ReconcilerThread {
    runtime: Handle,
    _stop: oneshot::Sender<()>,
}

impl ReconcilerThread {
    pub fn start() -> Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let handle = runtime.handle().clone();
        let (stop, stopped) = oneshot::channel();

        let thread = std::thread::Builder::new().name("reconciler".into());
        // As much as a main thread has. Parsing recurses as deep as an object is nested.
        let thread = thread.stack_size(8 << 20);
        thread.spawn(move || runtime.block_on(stopped))?;
        Ok(Self {
            runtime: handle,
            _stop: stop,
        })
    }

    /// Runs `task` on the thread. Dropping the returned future cancels it.
    pub async fn run<T: Send + 'static>(
        &self,
        task: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let running = AbortOnDropHandle::new(self.runtime.spawn(task));
        running.await.context("the reconciler failed")?
    }
}

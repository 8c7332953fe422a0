//! A thread for the reconciler, its watches and its writes.
//!
//! Together on one thread, these never have to wake another. Apart from the server's threads, a
//! long compilation delays no proxy, certificate or probe.

use std::cell::Cell;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;
use tokio_util::task::AbortOnDropHandle;

/// Waking up costs more than handling one event. During a backlog, the thread pauses this long
/// whenever it runs out of work, and then finds several.
const BACKLOG_PAUSE: Duration = Duration::from_millis(8);

thread_local! {
    static HAS_BACKLOG: Cell<bool> = const { Cell::new(false) };
}

/// Tells the current thread whether more writes are waiting than can be made at once.
pub fn set_backlog(has_backlog: bool) {
    HAS_BACKLOG.set(has_backlog);
}

fn pause_during_backlog() {
    if HAS_BACKLOG.get() {
        std::thread::sleep(BACKLOG_PAUSE);
    }
}

/// The thread ends when this is dropped.
pub struct ReconcilerThread {
    runtime: Handle,
    _stop: oneshot::Sender<()>,
}

impl ReconcilerThread {
    pub fn start() -> Result<Self> {
        let runtime = Builder::new_current_thread()
            .on_thread_park(pause_during_backlog)
            .enable_all()
            .build()?;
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

//! Threads that each run a single-threaded runtime. A connection stays on one, so that serving a
//! request wakes no other thread.

use std::io;

use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

/// tokio looks for more work after every 61 tasks, which would cut most batches short.
const TASKS_BETWEEN_POLLS: u32 = 512;

pub struct Worker {
    pub handle: Handle,
    stop: oneshot::Sender<()>,
    stopped: oneshot::Receiver<()>,
}

impl Worker {
    pub fn start(name: String) -> io::Result<Self> {
        // Blocking threads resolve names, and write to the embedded store one at a time.
        let runtime = Builder::new_current_thread()
            .enable_all()
            .event_interval(TASKS_BETWEEN_POLLS)
            .max_blocking_threads(4)
            .build()?;
        let handle = runtime.handle().clone();
        let ((stop, stopping), (done, stopped)) = (oneshot::channel(), oneshot::channel());
        std::thread::Builder::new().name(name).spawn(move || {
            let _ = runtime.block_on(stopping);
            runtime.shutdown_background();
            let _ = done.send(());
        })?;
        Ok(Self { handle, stop, stopped })
    }

    /// Ends whatever still runs on it.
    pub async fn stop(self) {
        drop(self.stop);
        let _ = self.stopped.await;
    }
}

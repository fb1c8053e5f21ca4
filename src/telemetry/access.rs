//! One line a request, on standard output.
//!
//! Each worker writes lines onto a sheet of its own, and one thread collects the sheets. So a request
//! wakes no thread, and a slow reader of the output costs lines, never time.

use std::io::Write;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prometheus::IntCounter;

use super::access_line::{Access, Clock};
use super::logs::LogFormat;

/// What the sheets hold between them, which is about 10,000 lines, and the least that one does.
const ALL_SHEETS: usize = 4 << 20;
const SMALLEST_SHEET: usize = 256 << 10;
/// Lines are collected when a sheet has this much, or when the first has waited this long.
const BATCH: usize = 64 << 10;
const GATHERING: Duration = Duration::from_millis(20);
const CALLS: usize = 64;

type Pages = Mutex<Vec<Arc<Mutex<Page>>>>;

#[derive(Default)]
struct Page {
    lines: Vec<u8>,
    clock: Clock,
}

enum Call {
    Soon,
    Now,
    Flush(SyncSender<()>),
}

#[derive(Clone)]
pub struct AccessLog {
    pages: Arc<Pages>,
    calls: SyncSender<Call>,
    format: LogFormat,
    sheet_bytes: usize,
    dropped: IntCounter,
}

pub struct AccessSheet {
    page: Arc<Mutex<Page>>,
    log: AccessLog,
}

impl AccessLog {
    pub fn start(format: LogFormat, workers: usize, dropped: IntCounter) -> std::io::Result<Self> {
        let (pages, (calls, heard)) = (Arc::<Pages>::default(), sync_channel(CALLS));
        let collected = pages.clone();
        std::thread::Builder::new()
            .name("access-log".into())
            .spawn(move || collect(&collected, &heard))?;
        let sheet_bytes = SMALLEST_SHEET.max(ALL_SHEETS / workers.max(1));
        Ok(Self { pages, calls, format, sheet_bytes, dropped })
    }

    pub fn sheet(&self) -> AccessSheet {
        let page = Arc::<Mutex<Page>>::default();
        self.pages.lock().push(page.clone());
        AccessSheet { page, log: self.clone() }
    }

    /// Waits a moment for all lines to be written.
    pub fn flush(&self) {
        let (done, flushed) = sync_channel(1);
        let deadline = Instant::now() + Duration::from_secs(1);
        while self.calls.try_send(Call::Flush(done.clone())).is_err() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
        let _ = flushed.recv_timeout(deadline.saturating_duration_since(Instant::now()));
    }
}

impl AccessSheet {
    pub fn record(&self, access: &Access<'_>) {
        let Page { lines, clock } = &mut *self.page.lock();
        let before = lines.len();
        if before >= self.log.sheet_bytes {
            return self.log.dropped.inc();
        }
        access.write(lines, self.log.format, clock);
        // If the queue is full, a call is waiting in it already.
        if before < BATCH && lines.len() >= BATCH {
            let _ = self.log.calls.try_send(Call::Now);
        } else if before == 0 {
            let _ = self.log.calls.try_send(Call::Soon);
        }
    }
}

fn collect(pages: &Pages, calls: &Receiver<Call>) {
    let mut lines = Vec::new();
    while let Ok(mut call) = calls.recv() {
        let due = Instant::now() + GATHERING;
        while let Call::Soon = call {
            call = match calls.recv_timeout(due.saturating_duration_since(Instant::now())) {
                Ok(next) => next,
                Err(RecvTimeoutError::Timeout | RecvTimeoutError::Disconnected) => Call::Now,
            };
        }
        let pages = pages.lock().clone();
        for page in pages {
            std::mem::swap(&mut lines, &mut page.lock().lines);
            let _ = std::io::stdout().write_all(&lines);
            lines.clear();
            lines.shrink_to(2 * BATCH);
        }
        if let Call::Flush(done) = call {
            let _ = done.try_send(());
        }
    }
}

//! One line a request, on standard output, written by a thread of its own.

use std::io::{BufWriter, Write};
use std::net::IpAddr;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use http::HeaderMap;
use prometheus::IntCounter;
use serde::Serialize;

use super::logs::LogFormat;
use super::redact::{hide_secrets, shorten};

const QUEUED_LINES: usize = 8192;

/// The query is left out, since clients put secrets there.
#[derive(Serialize)]
pub struct Access {
    pub time: jiff::Timestamp,
    pub request_id: String,
    pub client: IpAddr,
    pub method: String,
    pub path: String,
    pub route: Option<String>,
    pub status: u16,
    pub outcome: &'static str,
    pub duration_us: u64,
    pub tenant_id: Option<String>,
    pub key_id: Option<String>,
    pub trace_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub proxy_request_id: Option<String>,
}

impl Access {
    /// What is known at the start of a request.
    pub fn new(client: IpAddr, method: &str, path: &str, trace_id: Option<String>) -> Self {
        Self {
            time: jiff::Timestamp::now(),
            request_id: String::new(),
            client,
            method: shorten(method),
            path: shorten(path),
            route: None,
            status: 0,
            outcome: "",
            duration_us: 0,
            tenant_id: None,
            key_id: None,
            trace_id,
            proxy_request_id: None,
        }
    }
}

enum Message {
    Line(Box<Access>),
    Flush(SyncSender<()>),
}

pub struct AccessLog {
    queue: SyncSender<Message>,
    dropped: IntCounter,
}

impl AccessLog {
    pub fn start(format: LogFormat, dropped: IntCounter) -> std::io::Result<Self> {
        let (queue, messages) = sync_channel(QUEUED_LINES);
        std::thread::Builder::new()
            .name("access-log".into())
            .spawn(move || write(&messages, format))?;
        Ok(Self { queue, dropped })
    }

    pub fn record(&self, access: Box<Access>) {
        if self.queue.try_send(Message::Line(access)).is_err() {
            self.dropped.inc();
        }
    }

    /// Waits a moment for queued lines to be written.
    pub fn flush(&self) {
        let (done, flushed) = sync_channel(1);
        let deadline = Instant::now() + Duration::from_secs(1);
        while self.queue.try_send(Message::Flush(done.clone())).is_err()
            && Instant::now() < deadline
        {
            std::thread::sleep(Duration::from_millis(5));
        }
        let _ = flushed.recv_timeout(deadline.saturating_duration_since(Instant::now()));
    }
}

fn write(messages: &Receiver<Message>, format: LogFormat) {
    let mut output = BufWriter::new(std::io::stdout());
    while let Ok(first) = messages.recv() {
        for message in std::iter::once(first).chain(messages.try_iter()) {
            match message {
                Message::Line(access) => drop(output.write_all(line(&access, format).as_bytes())),
                Message::Flush(done) => drop((output.flush(), done.try_send(()))),
            }
        }
        let _ = output.flush();
    }
}

fn line(access: &Access, format: LogFormat) -> String {
    let json = serde_json::to_value(access).unwrap_or_default();
    let line = match (format, json.as_object()) {
        (LogFormat::Text, Some(fields)) => {
            let set = fields.iter().filter(|(_, value)| !value.is_null());
            set.map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(" ")
        }
        _ => json.to_string(),
    };
    hide_secrets(line) + "\n"
}

/// The trace id of a W3C `traceparent` header.
pub fn trace_id(headers: &HeaderMap) -> Option<String> {
    let id = headers.get("traceparent")?.to_str().ok()?.split('-').nth(1)?;
    (id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit())).then(|| id.to_owned())
}

//! Why a command failed, and the exit code that tells a script.

use std::process::ExitCode;
use std::time::Duration;

use crate::cli::terminal::remark;
use reqwest::StatusCode;
use serde_json::Value;

/// These numbers are a promise: `docs/cli.md` lists them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Exit {
    Refused = 1,
    /// The code that clap uses for its own complaints.
    Usage = 2,
    Denied = 3,
    NotFound = 4,
    Conflict = 5,
    Unavailable = 6,
    SecondFactor = 7,
    PartlyImported = 8,
}

#[derive(Debug)]
pub(super) struct Failure {
    pub exit: Exit,
    /// Set when the server answered.
    pub status: Option<StatusCode>,
    pub retry_after: Option<Duration>,
    pub message: String,
}

impl Failure {
    pub fn new(exit: Exit, message: impl Into<String>) -> Self {
        Self { exit, status: None, retry_after: None, message: message.into() }
    }

    pub fn usage(message: impl Into<String>) -> Self {
        Self::new(Exit::Usage, message)
    }

    /// An answer that is neither a result nor an error envelope.
    pub fn foreign(status: StatusCode, server: &str) -> Self {
        let message = format!(
            "{server} answered {status}, and not as keygate's admin listener does; check --url"
        );
        Self { status: Some(status), ..Self::new(Exit::Unavailable, message) }
    }

    pub fn from_envelope(status: StatusCode, body: &Value) -> Option<Self> {
        let field = |name| body["error"][name].as_str();
        let (code, message, request) = (field("code")?, field("message")?, field("request_id")?);
        let exit = match status.as_u16() {
            _ if code == "otp_required" => Exit::SecondFactor,
            401 | 403 => Exit::Denied,
            404 => Exit::NotFound,
            409 => Exit::Conflict,
            429 | 500.. => Exit::Unavailable,
            _ => Exit::Refused,
        };
        let message = format!("{message} ({code}, {request})");
        Some(Self { status: Some(status), ..Self::new(exit, message) })
    }

    pub fn report(self) -> ExitCode {
        remark(&format!("error: {}", self.message));
        if self.exit == Exit::SecondFactor {
            remark("hint: set KEYGATE_OTP to a fresh code from the authenticator app");
        }
        ExitCode::from(self.exit as u8)
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::new(Exit::Refused, format!("cannot use the standard streams: {error}"))
    }
}

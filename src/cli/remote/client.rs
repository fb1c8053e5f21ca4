//! Calls to the admin API: JSON in and out, cursors, and the second factor.

use std::num::NonZeroUsize;
use std::time::Duration;

use clap::Args;
use reqwest::header::{CONTENT_TYPE, HeaderValue, RETRY_AFTER};
use reqwest::{Method, RequestBuilder, Response};
use secrecy::{ExposeSecret, SecretString};
use serde_json::Value;
use url::Url;

use super::failure::{Exit, Failure};
use crate::cli::terminal::{ask, remark};

/// The most that the API puts on one page.
const PAGE: usize = 100;
const LONGEST_DOWNLOAD: Duration = Duration::from_secs(6 * 3600);

#[derive(Args, Default)]
pub(in crate::cli) struct Paging {
    /// Stop after this many [default: all]
    #[arg(long, value_name = "N")]
    limit: Option<NonZeroUsize>,
}

#[derive(Clone)]
pub(super) struct Call {
    method: Method,
    segments: Vec<String>,
    query: Vec<(&'static str, String)>,
    body: Option<Value>,
    idempotency_key: Option<String>,
    tenant: Option<String>,
}

impl Call {
    /// Each segment is escaped, so an id cannot reach another route.
    pub fn new(method: Method, segments: &[&str]) -> Self {
        let segments = segments.iter().map(|&segment| segment.to_owned()).collect();
        Self {
            method,
            segments,
            query: Vec::new(),
            body: None,
            idempotency_key: None,
            tenant: None,
        }
    }

    pub fn get(segments: &[&str]) -> Self {
        Self::new(Method::GET, segments)
    }

    pub fn query(mut self, name: &'static str, value: Option<impl ToString>) -> Self {
        self.query.extend(value.map(|value| (name, value.to_string())));
        self
    }

    pub fn body(self, body: impl Into<Value>) -> Self {
        Self { body: Some(body.into()), ..self }
    }

    pub fn idempotency_key(self, idempotency_key: Option<String>) -> Self {
        Self { idempotency_key, ..self }
    }

    pub fn tenant(self, id: Option<&str>) -> Self {
        Self { tenant: id.map(str::to_owned), ..self }
    }
}

pub(super) struct Client {
    http: reqwest::Client,
    base: Url,
    code: Option<SecretString>,
}

impl Client {
    pub fn new(http: reqwest::Client, base: Url, code: Option<SecretString>) -> Self {
        Self { http, base, code }
    }

    /// A code works once and wrong ones are counted, so one is sent only when the server asks.
    pub async fn send(&self, call: Call) -> Result<Value, Failure> {
        let challenge = match self.attempt(&call, None).await {
            Err(failure) if failure.exit == Exit::SecondFactor => failure,
            outcome => return outcome,
        };
        let code = match &self.code {
            Some(code) => code.expose_secret().to_owned(),
            None => {
                ask("Second-factor code: ")?.filter(|code| !code.is_empty()).ok_or(challenge)?
            }
        };
        // Authenticator apps show the digits in two groups.
        self.attempt(&call, Some(&code.replace(' ', ""))).await
    }

    /// Follows a list's cursors to its end, or to the limit.
    pub async fn list(&self, call: Call, paging: Paging) -> Result<Vec<Value>, Failure> {
        let limit = paging.limit.map_or(usize::MAX, NonZeroUsize::get);
        let (mut items, mut cursor) = (Vec::new(), None);
        while items.len() < limit {
            let size = PAGE.min(limit - items.len());
            let call = call.clone().query("limit", Some(size)).query("cursor", cursor);
            let mut page = self.send(call).await?;
            items.append(data(&mut page)?);
            cursor = page["next_cursor"].as_str().map(str::to_owned);
            if cursor.is_none() {
                return Ok(items);
            }
        }
        remark(&format!("note: there are more than these {limit}"));
        Ok(items)
    }

    /// A file, whose body is still to be read.
    pub async fn download(&self, call: &Call) -> Result<Response, Failure> {
        let request = self.request(call, None)?.timeout(LONGEST_DOWNLOAD);
        let response = request.send().await.map_err(|error| self.unanswered(call, error))?;
        let status = response.status();
        if response
            .headers()
            .get(CONTENT_TYPE)
            .is_some_and(|kind| kind == "application/octet-stream")
        {
            return Ok(response);
        }
        self.result(call, response).await.and(Err(Failure::foreign(status, self.base.as_str())))
    }

    async fn attempt(&self, call: &Call, code: Option<&str>) -> Result<Value, Failure> {
        let response = self.request(call, code)?.send().await;
        self.result(call, response.map_err(|error| self.unanswered(call, error))?).await
    }

    fn request(&self, call: &Call, code: Option<&str>) -> Result<RequestBuilder, Failure> {
        let mut url = self.base.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().extend(&call.segments);
        }
        let mut request = self.http.request(call.method.clone(), url).query(&call.query);
        if let Some(body) = &call.body {
            request = request.json(body);
        }
        if let Some(key) = &call.idempotency_key {
            request = request.header("idempotency-key", header("--idempotency-key", key)?);
        }
        if let Some(id) = &call.tenant {
            request = request.header("x-keygate-tenant-id", header("--tenant", id)?);
        }
        if let Some(code) = code {
            request = request.header("x-keygate-otp", header("the second-factor code", code)?);
        }
        Ok(request)
    }

    async fn result(&self, call: &Call, response: Response) -> Result<Value, Failure> {
        let status = response.status();
        let pause = response.headers().get(RETRY_AFTER);
        let retry_after =
            pause.and_then(|text| text.to_str().ok()?.parse().ok()).map(Duration::from_secs);
        let bytes = response.bytes().await.map_err(|error| self.unanswered(call, error))?;
        let body: Value = serde_json::from_slice(&bytes).unwrap_or_default();
        if status.is_success() && body.is_object() {
            return Ok(body);
        }
        let failure = Failure::from_envelope(status, &body)
            .unwrap_or_else(|| Failure::foreign(status, self.base.as_str()));
        Err(Failure { retry_after, ..failure })
    }

    fn unanswered(&self, call: &Call, error: reqwest::Error) -> Failure {
        let in_doubt = call.method != Method::GET && !error.is_connect();
        let doubt = if in_doubt { "; the change may have been made" } else { "" };
        let error = anyhow::Error::new(error);
        let message = format!("no answer from {}: {}{doubt}", self.base, error.root_cause());
        Failure::new(Exit::Unavailable, message)
    }
}

/// The items in a list envelope.
pub(super) fn data(list: &mut Value) -> Result<&mut Vec<Value>, Failure> {
    let items = list.get_mut("data").and_then(Value::as_array_mut);
    items.ok_or_else(|| Failure::new(Exit::Unavailable, "the answer is not a list; check --url"))
}

pub(super) fn header(source: &str, text: &str) -> Result<HeaderValue, Failure> {
    let mut value = HeaderValue::from_str(text)
        .map_err(|_| Failure::usage(format!("{source} holds a line break or control character")))?;
    value.set_sensitive(true);
    Ok(value)
}

//! Refusals that are written straight to a socket, where hyper has no request to answer.

use http::HeaderValue;

use crate::config::Config;
use crate::error::{ApiError, Code};
use crate::error_page::doc_url;

/// In an HTTP/1.1 request. hyper's default is 100, which a few proxies' worth of additions can pass.
pub(super) const MOST_HEADERS: usize = 256;

/// Why hyper could not read a head. `status` is the one that it chose.
pub(super) fn refusal(status: [u8; 3], error: &hyper::Error, config: &Config) -> ApiError {
    // Its kinds of parse error are private, and their texts repeat nothing of the request.
    let fault = error.to_string();
    match &status {
        b"414" => Code::UriTooLong.because("The path and query are longer than 65,534 bytes."),
        b"431" => Code::HeadersTooLarge.because(format!(
            "The request's head is over {} bytes, or has over {MOST_HEADERS} headers.",
            config.limits.headers
        )),
        _ if fault.contains("URI") => Code::InvalidPath.because(
            "The path or query has a character that must be escaped. Send `<` as %3C, `>` as %3E, \
             `\"` as %22, a backtick as %60, a space as %20, and other text as escaped UTF-8.",
        ),
        _ if fault.contains("version") => Code::InvalidParameter.because(
            "The request line does not end in HTTP/1.1 or HTTP/1.0. Send a space in the path or query as %20.",
        ),
        _ => Code::InvalidParameter.because(format!("The request is not valid HTTP: {fault}.")),
    }
}

/// A whole HTTP/1.1 response, after which the connection closes.
pub(super) fn last_response(error: ApiError, id: &HeaderValue, config: &Config) -> Vec<u8> {
    let id = id.to_str().unwrap_or("");
    let (head, body) = error.into_response(&doc_url(config, || None), id).into_parts();
    let mut response =
        format!("HTTP/1.1 {}\r\nconnection: close\r\nx-request-id: {id}\r\n", head.status);
    for (name, value) in &head.headers {
        response += &format!("{name}: {}\r\n", value.to_str().unwrap_or(""));
    }
    response += &format!("content-length: {}\r\n\r\n", body.len());
    [response.as_bytes(), &body].concat()
}

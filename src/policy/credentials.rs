//! Where a request may carry its key, and taking it out again.

use std::borrow::Cow;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use http::header::AUTHORIZATION;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Uri};

use super::client::{is_spelling_of, remove_spellings, single_header};
use super::escapes::decode;
use super::routes::Rule;
use super::subprotocol::{self, KEY_FOLLOWS};
use crate::error::{ApiResult, Code};
use crate::keys::Secret;

/// Headers in which browsers and proxies repeat a URL, and so a key in its query.
const URL_HEADERS: [&str; 4] =
    ["referer", "x-forwarded-uri", "x-original-uri", "x-envoy-original-path"];

type Token<'a> = Cow<'a, [u8]>;

#[derive(Clone, Debug, PartialEq)]
pub enum Source {
    Bearer,
    Basic,
    /// With its name as the user wrote it.
    Header(HeaderName, String),
    Query(String),
    WebSocket,
}

impl FromStr for Source {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (kind, name) =
            text.split_once(':').map_or((text, ""), |(kind, name)| (kind, name.trim()));
        match (&*kind.trim().to_lowercase(), name) {
            ("bearer", "") => Ok(Self::Bearer),
            ("basic", "") => Ok(Self::Basic),
            ("websocket", "") => Ok(Self::WebSocket),
            ("header", _) => {
                let header =
                    name.parse().map_err(|_| "expected a header's name after `header:`")?;
                Ok(Self::Header(header, name.to_owned()))
            }
            ("query", "") => Err("expected a parameter's name after `query:`"),
            ("query", _) => Ok(Self::Query(name.to_owned())),
            _ => Err(r#"expected "bearer", "basic", "websocket", "header:NAME" or "query:NAME""#),
        }
    }
}

impl Source {
    fn describe(&self) -> String {
        match self {
            Self::Bearer => "`Authorization: Bearer KEY`".to_owned(),
            Self::Basic => "the key as the password of Basic authentication".to_owned(),
            Self::Header(_, name) => format!("`{name}: KEY`"),
            Self::Query(name) => format!("`?{name}=KEY`"),
            Self::WebSocket => format!("the WebSocket subprotocols `{KEY_FOLLOWS}, KEY`"),
        }
    }

    /// The key that this source finds in `Authorization`.
    fn read_authorization<'a>(&self, value: &'a [u8]) -> Option<Token<'a>> {
        let space = memchr::memchr(b' ', value).unwrap_or(0);
        let (scheme, rest) = (&value[..space], value[space..].trim_ascii());
        let is_basic = || scheme.eq_ignore_ascii_case(b"basic");
        let token = match self {
            Self::Bearer if scheme.eq_ignore_ascii_case(b"bearer") => rest.into(),
            Self::Basic if is_basic() => basic(rest)?.into(),
            // Bare, or after any scheme of the API's own, such as `Token`.
            Self::Header(name, _) if name == AUTHORIZATION && !is_basic() => Token::from(rest),
            _ => return None,
        };
        Some(token).filter(|token| !token.is_empty())
    }
}

/// The key in `USER:PASSWORD`. APIs ask for `KEY:`, `KEY:x` and `ANYTHING:KEY`.
fn basic(encoded: &[u8]) -> Option<Vec<u8>> {
    let unpadded = encoded.split(|byte| *byte == b'=').next()?;
    let pair = STANDARD_NO_PAD.decode(unpadded).ok()?;
    let (user, password) = pair.split_at(memchr::memchr(b':', &pair).unwrap_or(pair.len()));
    let password = password.get(1..).unwrap_or_default();
    Some(if password.len() <= 1 || Secret::has_checksum(user) { user } else { password }.to_vec())
}

#[derive(Clone, Debug, PartialEq)]
pub struct KeySources(Cow<'static, [Source]>);

impl KeySources {
    pub const BEARER: Self = Self(Cow::Borrowed(&[Source::Bearer]));

    pub fn new(sources: Vec<Source>) -> Self {
        Self(sources.into())
    }

    pub fn has_basic(&self) -> bool {
        self.0.contains(&Source::Basic)
    }

    /// The headers that `header:NAME` sources name.
    pub fn headers(&self) -> impl Iterator<Item = &HeaderName> {
        self.0.iter().filter_map(|source| match source {
            Source::Header(name, _) => Some(name),
            _ => None,
        })
    }

    /// Whether an upstream could read a header of this name as one that carries keys.
    pub fn is_header(&self, name: &HeaderName) -> bool {
        self.0
            .iter()
            .any(|source| matches!(source, Source::Header(ours, _) if is_spelling_of(name, ours)))
    }

    /// The request's one key. Where the route `keeps_authorization`, that header is the client's
    /// own business if the key came another way.
    pub fn find<'a>(
        &self,
        headers: &'a HeaderMap,
        query: &'a str,
        keeps_authorization: bool,
        longest: usize,
    ) -> ApiResult<Token<'a>> {
        let authorization = single_header(headers, AUTHORIZATION, || {
            Code::Unauthenticated.because("Send only one Authorization header.")
        })?;
        let read = |source: &Source| source.read_authorization(authorization?.as_bytes());
        let two_keys = || {
            Code::Unauthenticated.because("The request has two different keys. Send one; an Authorization of the client's own needs a route with keep_authorization.")
        };
        let mut elsewhere = None;
        let mut are_same = true;
        self.each_elsewhere(headers, query, |token| match &elsewhere {
            Some(first) => are_same &= *first == token,
            None => elsewhere = Some(token),
        });
        let token = match (self.0.iter().find_map(read), elsewhere) {
            _ if !are_same => return Err(two_keys()),
            (Some(one), Some(other))
                if one != other && (!keeps_authorization || Secret::has_checksum(&one)) =>
            {
                return Err(two_keys());
            }
            (_, Some(token)) | (Some(token), None) => token,
            (None, None) => {
                return Err(Code::Unauthenticated.because(self.advice(authorization.is_some())));
            }
        };
        if token.len() > longest {
            return Err(Code::KeyInvalid.because("The API key is too long to be valid."));
        }
        Ok(token)
    }

    fn advice(&self, has_authorization: bool) -> Cow<'static, str> {
        match &*self.0 {
            [Source::Bearer] if has_authorization => {
                "The Authorization header must be `Bearer KEY`.".into()
            }
            [Source::Bearer] => "Send `Authorization: Bearer KEY`.".into(),
            all => {
                let ways: Vec<_> = all.iter().map(Source::describe).collect();
                format!("Send {}.", ways.join(", or ")).into()
            }
        }
    }

    /// Visits the keys that are not in `Authorization`.
    fn each_elsewhere<'a>(
        &self,
        headers: &'a HeaderMap,
        query: &'a str,
        mut visit: impl FnMut(Token<'a>),
    ) {
        let mut visit = |token: Token<'a>| {
            if !token.is_empty() {
                visit(token);
            }
        };
        for source in &*self.0 {
            match source {
                Source::Header(name, _) if name != AUTHORIZATION => {
                    headers
                        .get_all(name)
                        .iter()
                        .for_each(|value| visit(value.as_bytes().trim_ascii().into()));
                }
                Source::Query(name) => {
                    let values = query.split('&').filter_map(|pair| value_of(name, pair));
                    values.for_each(|value| visit(decode(value.as_bytes())));
                }
                Source::WebSocket => subprotocol::keys(headers).for_each(|key| visit(decode(key))),
                _ => {}
            }
        }
    }

    /// The client's `Authorization`, if the route keeps it and it is not a key.
    pub fn own_authorization(&self, head: &Parts, rule: &Rule) -> Option<HeaderValue> {
        let value = rule.keeps_authorization.then(|| head.headers.get(AUTHORIZATION))??;
        let any_scheme = [Source::Basic, Source::Header(AUTHORIZATION, String::new())];
        let token =
            any_scheme.iter().find_map(|source| source.read_authorization(value.as_bytes()));
        // Clients double the scheme, join repeated headers, and use a tab.
        let mut words =
            value.as_bytes().split(|byte| !byte.is_ascii_alphanumeric() && *byte != b'_');
        let mut is_key =
            token.as_deref().is_some_and(Secret::has_checksum) || words.any(Secret::has_checksum);
        let mut came_elsewhere = false;
        self.each_elsewhere(&head.headers, head.uri.query().unwrap_or(""), |key| {
            came_elsewhere = true;
            let mut pieces = value.as_bytes().split(|byte| b" \t,;\"".contains(byte));
            is_key |= token.as_ref() == Some(&key) || pieces.any(|piece| piece == &*key);
        });
        (!is_key && (came_elsewhere || rule.needs.is_none())).then(|| value.clone())
    }

    /// Takes out every source but `Authorization`, which no request keeps unasked. Gives the
    /// subprotocol that announced a key, if one did.
    pub fn remove(&self, head: &mut Parts) -> Option<HeaderValue> {
        let mut announcement = None;
        for source in &*self.0 {
            match source {
                Source::Header(name, _) if name != AUTHORIZATION => {
                    remove_spellings(&mut head.headers, name);
                }
                Source::Query(name) => remove_parameter(head, name),
                Source::WebSocket => announcement = subprotocol::remove_keys(&mut head.headers),
                _ => {}
            }
        }
        announcement
    }
}

/// A `+` is left as it is: keys in base64 have them, and none has a space.
fn value_of<'a>(name: &str, pair: &'a str) -> Option<&'a str> {
    let (given, value) = pair.split_once('=').unwrap_or((pair, ""));
    decode(given.as_bytes()).eq_ignore_ascii_case(name.as_bytes()).then_some(value)
}

fn remove_parameter(head: &mut Parts, name: &str) {
    let is_key = |pair: &str| value_of(name, pair).is_some();
    for header in URL_HEADERS {
        let has_key = |url: &HeaderValue| {
            String::from_utf8_lossy(url.as_bytes()).split(['?', '&', ';']).any(is_key)
        };
        if head.headers.get_all(header).iter().any(has_key) {
            head.headers.remove(header);
        }
    }
    let has_key = |query: &&str| query.split(['&', ';']).any(is_key);
    let Some(query) = head.uri.query().filter(has_key) else { return };
    // Some servers also split at `;`.
    let tidy =
        |pair: &str| pair.split(';').filter(|part| !is_key(part)).collect::<Vec<_>>().join(";");
    let kept: Vec<_> = query.split('&').filter(|pair| !is_key(pair)).map(tidy).collect();
    let mark = if kept.is_empty() { "" } else { "?" };
    // It is made of a valid target's parts.
    head.uri = Uri::try_from([head.uri.path(), mark, &kept.join("&")].concat()).unwrap_or_default();
}

//! From a document's security schemes to the places where keygate looks for a key.

use std::collections::BTreeSet;

use http::HeaderName;

use super::document::Operation;
use super::tree::Node;

pub(super) struct Security<'a> {
    schemes: Node<'a>,
}

#[derive(Clone, Copy)]
enum Place<'a> {
    Bearer,
    Basic,
    /// The whole of that header, as Swagger 2 has to describe a bearer token too.
    Authorization,
    Header(&'a str),
    Query(&'a str),
}

impl<'a> Security<'a> {
    pub fn new(schemes: Node<'a>) -> Self {
        Self { schemes }
    }

    /// `auth.sources`: one place for each way in that an operation has. If none names a scheme,
    /// the schemes that the document declares count. With none of those, it is empty.
    pub fn sources(&self, operations: &[&Operation<'a>], notes: &mut Vec<String>) -> Vec<String> {
        let (mut places, mut keys, mut others) = (Vec::new(), BTreeSet::new(), BTreeSet::new());
        for alternative in operations.iter().flat_map(|it| it.security.one_or_many()) {
            let key = self.key_among(alternative);
            places.extend(key.filter(|(name, _)| keys.insert(*name)).map(|(_, place)| place));
            // Two schemes in `Authorization` are one token, as Google's are.
            let is_key = |name: &str| match (key, self.place(name)) {
                (Some((key, ours)), Some(its)) => {
                    key == name || (ours.is_authorization() && its.is_authorization())
                }
                _ => false,
            };
            others.extend(alternative.entries().map(|(name, _)| name).filter(|name| !is_key(name)));
        }
        notes.extend(others.iter().map(|name| match self.place(name) {
            None => format!("keygate cannot read a key from the scheme {name}"),
            Some(place) if keys.contains(name) && !place.is_authorization() => format!(
                "the scheme {name} is used both alone and beside another, and a request with two \
                 keys is refused: keep only one of them in auth.sources"
            ),
            Some(_) => format!("where the scheme {name} is beside the key, the upstream checks it"),
        }));
        if places.is_empty() {
            places.extend(self.schemes.entries().filter_map(|(name, _)| self.place(name)));
        }
        let mut seen = BTreeSet::new();
        let sources = places.into_iter().flat_map(Place::sources);
        sources.filter(|source| seen.insert(source.to_lowercase())).collect()
    }

    /// Whether the upstream may need an `Authorization` header that is not the key.
    pub fn keeps_authorization(&self, operation: &Operation<'a>) -> bool {
        operation.security.one_or_many().any(|alternative| {
            let places = || alternative.entries().filter_map(|(name, _)| self.place(name));
            places().any(Place::is_authorization) && !places().all(Place::is_authorization)
        })
    }

    /// Of schemes that are needed together only one can be the key, since keygate refuses a request
    /// with two. An API key comes first, and `X-Api-Key` before `X-App-Id`.
    fn key_among(&self, alternative: Node<'a>) -> Option<(&'a str, Place<'a>)> {
        let places = alternative.entries().filter_map(|(name, _)| Some((name, self.place(name)?)));
        places.min_by_key(|(_, place)| match place {
            Place::Header(name) | Place::Query(name) => {
                let name = name.to_lowercase();
                let words = ["key", "token", "secret"];
                words.iter().position(|word| name.contains(word)).unwrap_or(words.len())
            }
            _ => usize::MAX,
        })
    }

    /// `None` for cookies, client certificates, signatures and what is not declared.
    fn place(&self, name: &str) -> Option<Place<'a>> {
        let scheme = self.schemes.get(name).resolved()?;
        let word = |field| scheme.get(field).text().unwrap_or_default().to_lowercase();
        let name = scheme.get("name").text().unwrap_or_default().trim();
        match (&*word("type"), &*word("scheme"), &*word("in")) {
            ("oauth2" | "openidconnect", ..) | ("http", "bearer", _) => Some(Place::Bearer),
            ("basic", ..) | ("http", "basic", _) => Some(Place::Basic),
            ("apikey", _, "header") => match name.parse::<HeaderName>().ok()?.as_str() {
                "authorization" => Some(Place::Authorization),
                "cookie" | "host" | "connection" | "transfer-encoding" => None,
                "content-type" | "content-length" => None,
                _ => Some(Place::Header(name)),
            },
            ("apikey", _, "query") if !name.is_empty() => Some(Place::Query(name)),
            _ => None,
        }
    }
}

impl Place<'_> {
    fn is_authorization(self) -> bool {
        matches!(self, Self::Bearer | Self::Basic | Self::Authorization)
    }

    fn sources(self) -> Vec<String> {
        match self {
            Self::Bearer => vec!["bearer".into()],
            Self::Basic => vec!["basic".into()],
            Self::Authorization => vec!["bearer".into(), "header:Authorization".into()],
            Self::Header(name) => vec![format!("header:{name}")],
            Self::Query(name) => vec![format!("query:{name}")],
        }
    }
}

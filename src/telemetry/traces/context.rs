//! W3C's `traceparent`.

use http::{HeaderMap, HeaderName, HeaderValue};

pub const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");

#[derive(Clone, Copy, PartialEq)]
pub struct Context {
    pub trace: [u8; 16],
    pub span: [u8; 8],
    pub is_sampled: bool,
}

impl Context {
    /// `None` unless there is exactly one, and it is valid.
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        let mut values = headers.get_all(TRACEPARENT).iter();
        let (Some(value), None) = (values.next(), values.next()) else { return None };
        let mut fields = value.as_bytes().split(|byte| *byte == b'-');
        let ([version], trace, span, [flags]) = (
            bytes(fields.next())?,
            bytes(fields.next())?,
            bytes(fields.next())?,
            bytes(fields.next())?,
        );
        // A later version may have more fields.
        let is_known = version != 0xff && (version > 0 || fields.next().is_none());
        (is_known && trace != [0; 16] && span != [0; 8]).then_some(Self {
            trace,
            span,
            is_sampled: flags & 1 == 1,
        })
    }

    /// A span of its own, in the parent's trace or in a new one.
    pub fn below(parent: Option<Self>, is_sampled: bool) -> Self {
        let trace = parent
            .map_or_else(|| rand::random::<u128>().max(1).to_be_bytes(), |parent| parent.trace);
        Self { trace, span: rand::random::<u64>().max(1).to_be_bytes(), is_sampled }
    }

    pub fn header(self) -> HeaderValue {
        let mut text = *b"00-00000000000000000000000000000000-0000000000000000-00";
        let _ = hex::encode_to_slice(self.trace, &mut text[3..35]);
        let _ = hex::encode_to_slice(self.span, &mut text[36..52]);
        text[54] += u8::from(self.is_sampled);
        HeaderValue::from_bytes(&text).unwrap_or(HeaderValue::from_static(""))
    }
}

fn bytes<const N: usize>(digits: Option<&[u8]>) -> Option<[u8; N]> {
    let (digits, mut bytes) =
        (digits.filter(|digits| !digits.iter().any(u8::is_ascii_uppercase))?, [0; N]);
    hex::decode_to_slice(digits, &mut bytes).ok().map(|()| bytes)
}

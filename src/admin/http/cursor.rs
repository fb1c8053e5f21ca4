//! A place in a list: the score of the last item seen, tied to the list and its filters.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::keys::Digest;

pub fn encode(list: &str, score: u64) -> String {
    let check = Digest::of(format!("{score}/{list}").as_bytes());
    format!(
        "cur_{}",
        URL_SAFE_NO_PAD.encode([&score.to_be_bytes(), &check.as_bytes()[..10]].concat())
    )
}

pub fn decode(list: &str, cursor: &str) -> Option<u64> {
    let bytes = URL_SAFE_NO_PAD.decode(cursor.strip_prefix("cur_")?).ok()?;
    let score = u64::from_be_bytes(*bytes.first_chunk()?);
    (encode(list, score) == cursor).then_some(score)
}

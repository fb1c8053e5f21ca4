//! What a client wrote, made fit for a log or a trace.

use std::borrow::Cow;

const LONGEST: usize = 1024;
/// Of letters and digits after `sk_live_`.
const SHORTEST_SECRET: usize = 16;

pub fn shorten(text: &str) -> String {
    start_of(text).to_owned()
}

pub(super) fn start_of(text: &str) -> &str {
    &text[..text.floor_char_boundary(LONGEST)]
}

/// A client may put its key where an id belongs, as in `DELETE /v1/keys/sk_live_…`.
pub(super) fn hide_secrets(text: &str) -> Cow<'_, str> {
    if text.contains('%')
        && let Cow::Owned(shown) = hide_unescaped(&text.replace("%5F", "_").replace("%5f", "_"))
    {
        return shown.into();
    }
    hide_unescaped(text)
}

fn hide_unescaped(text: &str) -> Cow<'_, str> {
    let (mut shown, mut copied) = (String::new(), 0);
    for end in memchr::memchr_iter(b'_', text.as_bytes()).map(|at| at + 1) {
        let (before, after) = text.split_at(end);
        if before.ends_with("k_live_") || before.ends_with("k_test_") {
            let length = after.bytes().take_while(u8::is_ascii_alphanumeric).count();
            if length >= SHORTEST_SECRET {
                shown.extend([&text[copied..end], "…"]);
                copied = end + length;
            }
        }
    }
    if copied == 0 { text.into() } else { (shown + &text[copied..]).into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_key_in_a_path_is_hidden_and_nothing_else() {
        let tail = "0123456789abcdefghij";
        assert_eq!(
            hide_secrets(&format!("/sk_live_{tail}/rk_test_{tail}.json")),
            "/sk_live_…/rk_test_….json"
        );
        assert_eq!(hide_secrets(&format!("/sk%5Flive%5f{tail}")), "/sk_live_…");
        assert_eq!(hide_secrets("/bank_live_feed/a%5Fb"), "/bank_live_feed/a%5Fb");
    }
}

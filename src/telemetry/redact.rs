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
    let is_cut = text.len() >= LONGEST;
    if let Some(plain) = unescape(text, |byte| byte.is_ascii_alphanumeric() || byte == b'_')
        && let Cow::Owned(shown) = hide_unescaped(&plain, is_cut)
    {
        return shown.into();
    }
    hide_unescaped(text, is_cut)
}

/// `path` without this secret of any shape, if it is there, plain or escaped.
pub fn without_secret(path: &str, secret: &str) -> Option<String> {
    let hide = |path: &str| path.contains(secret).then(|| path.replace(secret, "…"));
    let hidden = hide(path);
    let path = hidden.as_deref().unwrap_or(path);
    let is_in_it = |byte: u8| byte.is_ascii_graphic() && secret.as_bytes().contains(&byte);
    unescape(path, is_in_it).and_then(|plain| hide(&plain)).or(hidden)
}

/// Decodes the wanted ASCII characters, escaped once or twice, and no others, so that no control
/// character appears. `None`, and no allocation, if there is none: this runs for each logged request.
fn unescape(text: &str, is_wanted: impl Fn(u8) -> bool) -> Option<String> {
    let (mut plain, mut copied) = (String::new(), 0);
    for at in memchr::memchr_iter(b'%', text.as_bytes()) {
        let decode = |lead: &str| {
            let digits = text[at..].strip_prefix(lead)?.get(..2)?;
            let byte = u8::from_str_radix(digits, 16).ok().filter(|&byte| is_wanted(byte))?;
            Some((byte, at + lead.len() + 2))
        };
        if let Some((byte, end)) = decode("%25").or_else(|| decode("%")) {
            plain.push_str(&text[copied..at]);
            plain.push(byte.into());
            copied = end;
        }
    }
    (copied > 0).then(|| plain + &text[copied..])
}

fn hide_unescaped(text: &str, is_cut: bool) -> Cow<'_, str> {
    let (mut shown, mut copied) = (String::new(), 0);
    for end in memchr::memchr_iter(b'_', text.as_bytes()).map(|at| at + 1) {
        let (before, after) = text.split_at(end);
        if before.ends_with("k_live_") || before.ends_with("k_test_") {
            let length = after.bytes().take_while(u8::is_ascii_alphanumeric).count();
            if length >= SHORTEST_SECRET || is_cut {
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
        assert_eq!(hide_secrets(&format!("/sk%255flive%255f{tail}")), "/sk_live_…");
        assert_eq!(hide_secrets(&format!("/%0A%73%6B_live_%30{tail}")), "/%0Ask_live_…");
    }

    #[test]
    fn the_start_of_a_key_is_hidden_where_the_rest_was_cut_off() {
        let path = format!("/{}/sk_live_0123456789abcdefghij", "a".repeat(1000));
        assert!(hide_secrets(start_of(&path)).ends_with("/sk_live_…"));
    }

    #[test]
    fn an_imported_key_is_hidden_however_it_is_escaped() {
        let hidden = without_secret("/a+b/c=/%0A/a%2Bb%2fc%3D/%é", "a+b/c=");
        assert_eq!(hidden.as_deref(), Some("/…/%0A/…/%é"));
        assert_eq!(without_secret("/a%2Bb", "a+b/c="), None);
        assert_eq!(without_secret("/x%25y%252Bz%", "x%y+z").as_deref(), Some("/…%"));
    }
}

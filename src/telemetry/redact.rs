//! What a client wrote, made fit for a log or a trace.

const LONGEST: usize = 1024;

pub fn shorten(text: &str) -> String {
    text[..text.floor_char_boundary(LONGEST)].to_owned()
}

/// A client may put its key where an id belongs, as in `DELETE /v1/keys/sk_live_…`.
pub(super) fn hide_secrets(mut line: String) -> String {
    for marker in ["k_live_", "k_test_"] {
        let mut from = 0;
        while let Some(at) = line[from..].find(marker) {
            from += at + marker.len();
            let length = line[from..].bytes().take_while(u8::is_ascii_alphanumeric).count();
            if length >= 16 {
                line.replace_range(from..from + length, "…");
            }
        }
    }
    line
}

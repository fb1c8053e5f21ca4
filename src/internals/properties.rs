//! The fuzz targets' checks, on generated input, from a fixed seed.

use std::cell::Cell;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};

use super::{check_body, check_cursor, check_forwarded, check_path, check_proxy_header};

fn for_all<S: Strategy>(cases: u32, inputs: S, check: impl Fn(S::Value)) {
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..Config::default()
    };
    let run = TestRunner::new(config).run(&inputs, |input| {
        check(input);
        Ok(())
    });
    run.unwrap();
}

fn words(words: &'static [&'static str]) -> impl Strategy<Value = String> + Clone {
    select(words).prop_map(str::to_owned)
}

fn document() -> impl Strategy<Value = String> {
    let name = words(&[
        "tenant_id",
        "tenant_id",
        "TENANT_ID",
        r"t\u0065nant\u005Fid",
        r"tenant_id\u0000x",
        "tenant_ıd",
        "tenant_idx",
        "reseller_id",
        "reſeller_id",
        "workspace_id",
        r"wor\u212aspace_id",
        "payload",
        "a",
        "",
        r#"say \"hi\\"#,
        "a rather longer name, é",
    ]);
    let scalar = words(&[
        r#""t_own""#,
        r#""t_own""#,
        r#""t\u005fown""#,
        r#""w_own""#,
        r#""t_other""#,
        "null",
        "null",
        "true",
        "false",
        "0",
        "-1.50E+2",
        "12345678901234567890123",
        r#""\ud83d\ude00 } ] \" tenant_id""#,
        r#""""#,
    ]);
    let space = words(&["", "", "", "", "", " ", " ", "\t", "\t\r"]);
    scalar.prop_recursive(3, 16, 4, move |value| {
        let member =
            (name.clone(), space.clone(), value.clone()).prop_map(|(name, space, value)| {
                format!(r#"{space}"{name}"{space}:{space}{value}{space}"#)
            });
        prop_oneof![
            3 => vec(member, 0..4).prop_map(|members| format!("{{{}}}", members.join(","))),
            1 => vec(value, 0..4).prop_map(|elements| format!("[{}]", elements.join(", "))),
        ]
    })
}

#[test]
fn the_tenancy_check_agrees_with_a_full_parse_and_stamping_changes_nothing_else() {
    let body =
        (words(&["", "", "\u{feff}"]), vec(document(), 1..3), words(&["\n", "\r\n", "\n\n"]));
    for_all(4000, body, |(mark, lines, end)| {
        check_body(format!("{mark}{}{end}", lines.join(&end)).as_bytes())
    });
}

#[test]
fn a_damaged_document_is_accepted_only_if_it_is_still_json() {
    let damage = select(&b"\"\\{}[],:0-.eu \n\x00\x1f\xff"[..]);
    for_all(4000, (document(), any::<Index>(), damage), |(document, at, damage)| {
        let mut bytes = document.into_bytes();
        let at = at.index(bytes.len());
        check_body(&bytes[..at]);
        bytes[at] = damage;
        check_body(&bytes);
    });
}

#[test]
fn closers_must_match_their_openers_at_any_depth() {
    for_all(300, (vec(any::<bool>(), 1..200), any::<Index>()), |(objects, at)| {
        let openers =
            objects.iter().map(|is_object| if *is_object { r#"{"a":0,"b":"# } else { "[0," });
        let closers = objects.iter().rev().map(|is_object| if *is_object { "}" } else { "]" });
        let mut bytes = openers.chain(["1"]).chain(closers).collect::<String>().into_bytes();
        check_body(&bytes);
        let at = bytes.len() - 1 - at.index(objects.len());
        bytes[at] ^= b'}' ^ b']';
        check_body(&bytes);
    });
}

#[test]
fn no_spelling_of_a_path_is_authorised_as_one_route_and_readable_as_another() {
    let separator = words(&[
        "/", "/", "/", "/", "/", "//", "%2F", "%2f", "%252F", "\\", "%5C", ";x/", "%3Bx/", "%3F/",
        "%23", "", "%5c", "%255C", "/%2F", "//", ".json", "...", ":cancel",
    ]);
    let segment = words(&[
        "admin",
        "admin",
        "ADMIN",
        "%61dmin",
        "%2561dmin",
        "users",
        "public",
        "Public",
        "keys",
        "roles",
        "a.json",
        "a.JSON",
        "a%2Ejson",
        "ab:cancel",
        "ab%3Acancel",
        "a...b",
        "https:",
        "b",
        "b",
        "a",
        "a%20b",
        ".",
        "..",
        "%2e%2E",
        ".%2e",
        "%252e%252e",
        "..;",
        "%00",
        "%",
        "é",
    ]);
    let path = (
        words(&["/v1", "/v1", "/V1", "/%761", "/x"]),
        vec((separator, segment), 0..4),
        words(&["", "", "/"]),
    );
    let authorised = Cell::new(0);
    for_all(30_000, path, |(start, parts, end)| {
        let middle: String = parts.into_iter().flat_map(<[String; 2]>::from).collect();
        authorised.set(authorised.get() + u32::from(check_path(&format!("{start}{middle}{end}"))));
    });
    assert!(authorised.get() > 2000, "too few paths were authorised for this to show anything");
}

/// A word with some of its bytes escaped, and then some of the result's.
fn respelled(word: impl Strategy<Value = String>) -> impl Strategy<Value = String> {
    let mask = || prop_oneof![3 => Just(0), 1 => Just(u64::MAX), 1 => any::<u64>()];
    let escape = |text: String, mask: u64| {
        let spell = |(at, byte): (usize, u8)| match mask >> (at % 64) & 1 {
            0 => char::from(byte).to_string(),
            _ => format!("%{byte:02x}"),
        };
        text.bytes().enumerate().map(spell).collect::<String>()
    };
    (word, mask(), mask()).prop_map(move |(word, one, two)| escape(escape(word, one), two))
}

#[test]
fn long_paths_and_segments_are_judged_as_if_all_of_them_were_read() {
    let word = words(&[
        "admin",
        "admin",
        "Admin",
        "users",
        "public",
        "keys",
        "a",
        "a",
        "a;b",
        "admin.json",
        "admin...a",
    ]);
    let filler = words(&[
        "a", "a", "/", "/a", ";", "/;", "/;x", "?", ".", " ", "%41", "/a.", ".json", "\\a",
    ]);
    let times = prop_oneof![8 => Just(0), 4 => 1..12_usize, 2 => 12..80_usize, 1 => 80..400_usize];
    let run = (respelled(filler), times).prop_map(|(filler, times)| filler.repeat(times));
    let segment = (respelled(Just("/".to_owned())), respelled(word), run);
    let end = words(&["", "", "", "", "", "/", "/..", "/ .;", "/.?", "#/admin", "\\", "\n"]);
    let path = (words(&["/v1", "/v1/a", "/v1/admin", "/x"]), vec(segment, 1..4), respelled(end));
    let authorised = Cell::new(0);
    for_all(6000, path, |(start, parts, end)| {
        let middle: String = parts.into_iter().flat_map(<[String; 3]>::from).collect();
        authorised.set(authorised.get() + u32::from(check_path(&format!("{start}{middle}{end}"))));
    });
    assert!(authorised.get() > 600, "too few paths were authorised for this to show anything");
}

#[test]
fn a_fault_is_found_at_the_far_end_of_the_longest_path() {
    for filler in ["a/", "A%2F;b/", "%2525", "%2F"] {
        let path = format!("/x/1/2/3/4/{}", filler.repeat(60_000 / filler.len()));
        assert!(check_path(&path));
        for fault in ["a/..", "a%252F%252e;", "a%255C..", "%2500", "%4", "a\\"] {
            assert!(!check_path(&format!("{path}{fault}")), "{filler} then {fault}");
        }
    }
    assert!(!check_path(&format!("/v1/{}admin", "%2F".repeat(20_000))));
    assert!(!check_path(&format!("/v1/{}admin", ";/".repeat(30_000))));
}

#[test]
fn a_path_is_also_read_as_ending_at_a_question_mark() {
    assert!(!check_path("/v1/1?V/vJ"));
}

#[test]
fn urls_and_domain_names_pass_where_every_reading_has_the_same_route() {
    for path in
        ["/fetch/https://example.com/a", "/users/CORP%5Cann", "/v1/admin/a//b", "/v1/a/b.json"]
    {
        assert!(check_path(path), "{path}");
    }
    for path in
        ["/v1//admin", "//v1/admin", "/v1/admin%5Cusers", "/x/a//public", "/a/..%5Cb", "/%5Cb"]
    {
        assert!(!check_path(path), "{path}");
    }
}

#[test]
fn a_damaged_proxy_header_is_refused_or_read_as_it_is_spelled() {
    let binary = |rest: &[u8]| [b"\r\n\r\n\0\r\nQUIT\n", rest, b"GET / HTTP/1.1\r\n"].concat();
    let headers = vec![
        b"PROXY TCP4 192.0.2.7 10.0.0.1 51000 443\r\nGET / HTTP/1.1\r\n".to_vec(),
        b"PROXY TCP6 ::ffff:192.0.2.7 2001:db8::1 51000 443\r\nGET /".to_vec(),
        b"PROXY UNKNOWN\r\n".to_vec(),
        binary(b"\x21\x11\0\x14\xc0\0\x02\x07\x0a\0\0\x01\xc7\x38\x01\xbb\x20\0\x05\x01\0\0\0\0"),
        binary(&[&b"\x21\x21\0\x24"[..], &[7; 36]].concat()),
        binary(b"\x20\0\0\0"),
    ];
    assert!(headers.iter().all(|header| check_proxy_header(header)));
    let byte = prop_oneof![any::<u8>(), select(&b" \r\n0.:\0\x21\x11"[..])];
    for_all(
        20_000,
        (select(headers), vec((any::<Index>(), byte), 1..4)),
        |(mut header, damage)| {
            for (at, byte) in damage {
                *at.get_mut(&mut header) = byte;
            }
            check_proxy_header(&header);
        },
    );
}

#[test]
fn a_clients_forwarded_addresses_are_never_believed() {
    let hop = words(&[
        "10.0.0.9",
        "198.51.100.1",
        "[::1]:80",
        "::ffff:10.0.0.3",
        "unknown",
        "",
        " ",
        "\"",
    ]);
    for_all(500, vec(hop, 0..5), |hops| check_forwarded(hops.join(",").as_bytes()));
}

#[test]
fn a_cursor_opens_only_its_own_list() {
    for_all(500, vec(any::<u8>(), 0..40), |input| check_cursor(&input));
}

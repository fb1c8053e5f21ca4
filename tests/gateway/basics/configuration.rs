//! `keygate check`, and where settings come from.

use super::shell::{Desk, call, failure, manual_blocks, project_file};
use super::site::{assert_mentions, utf16};
use crate::harness::{Process, Upstream};

const CHECK: [&str; 3] = ["check", "--config", "keygate.toml"];
const UPSTREAM: (&str, &str) = ("KEYGATE_UPSTREAM", "http://127.0.0.1:3000");

async fn assert_passes_check(contents: impl AsRef<[u8]>) {
    let desk = Desk::new();
    desk.write("keygate.toml", contents);
    let mut check = Process::spawn(desk.keygate(&CHECK).envs([UPSTREAM]));
    assert!(check.wait().await.success(), "{}", check.output());
    assert!(!desk.file("keygate-data").exists());
}

/// Asserts that `check` reports just these lines, each with its word.
async fn assert_mistakes(contents: impl AsRef<[u8]>, expected: &[(usize, &str)]) {
    let desk = Desk::new();
    desk.write("keygate.toml", contents);
    let output = failure(desk.keygate(&CHECK).envs([UPSTREAM])).await;
    let reported: Vec<_> =
        output.lines().filter(|line| line.starts_with("keygate.toml:")).collect();
    assert_eq!(reported.len(), expected.len(), "{output}");
    for (mistake, (line, word)) in reported.iter().zip(expected) {
        assert_mentions(mistake, &[&format!("keygate.toml:{line}: "), word]);
    }
}

#[tokio::test]
async fn shipped_configurations_and_the_manuals_example_pass_check() {
    for name in ["config/keygate.toml", "config/fibric.toml"] {
        assert_passes_check(std::fs::read(project_file(name)).unwrap()).await;
    }
    assert_passes_check(&manual_blocks("docs/routes.md", "Your own routes", "toml")[0]).await;
    assert_passes_check("# Defaults only.").await;
}

const MISTAKES: &str = r#"[proxy]
listne = "127.0.0.1:1"
trusted_proxies = ["10.0.0.0/33"]
workers = "many"
[store]
lease = "soon"
[limits]
body = "4 parsecs"
[[routes]]
path = "/a/{*rest}/b"
scopes = ["events:read"]
[[routes]]
path = "/b"
scopes = ["orders:read"]
body = "peek"
resource = "id"
upstream = "nowhere"
[[routes]]
path = "/c"
[cahce]
"#;

#[tokio::test]
async fn check_reports_every_mistake_with_its_line() {
    let expected = [
        (2, "listne"),
        (3, "trusted_proxies"),
        (4, "workers"),
        (6, "lease"),
        (8, "body"),
        (10, "path"),
        (14, "orders:read"),
        (15, "stream"),
        (16, "resource"),
        (17, "nowhere"),
        (18, "public"),
        (20, "cahce"),
    ];

    assert_mistakes(MISTAKES, &expected).await;
    assert_mistakes(utf16(&MISTAKES.replace('\n', "\r\n"), u16::to_le_bytes), &expected).await;
}

#[tokio::test]
async fn check_reports_bad_syntax_with_its_line() {
    assert_mistakes("[store]\n\nlease = 10s\n", &[(3, "quote")]).await;
}

#[tokio::test]
async fn only_true_route_conflicts_fail_check() {
    let routes = |methods: &str| {
        format!(
            r#"routes = [
                {{ path = "/orders/{{id}}", methods = ["GET", "PUT"], public = true }},
                {{ path = "/orders/{{number}}", methods = {methods}, scopes = ["events:read"] }},
            ]"#
        )
    };

    assert_passes_check(routes(r#"["DELETE"]"#)).await;
    assert_mistakes(routes(r#"["DELETE", "PUT"]"#), &[(3, "line 2")]).await;
}

#[tokio::test]
async fn file_saved_on_windows_loads() {
    let text = "# Café\r\n[errors]\r\ndoc_url = \"https://docs.test/café\"\r\n";

    for contents in [
        text.into(),
        format!("\u{feff}{text}").into(),
        utf16(text, u16::to_le_bytes),
        utf16(text, u16::to_be_bytes),
    ] {
        let desk = Desk::new();
        desk.write("keygate.toml", contents);
        let _gateway = desk.start(desk.serve().args(["--config", "keygate.toml"])).await;
        let error = &call("GET", &desk.proxy, "/").await.json["error"];
        assert_eq!(error["doc_url"], "https://docs.test/café#unauthenticated");
    }
}

#[tokio::test]
async fn flags_beat_variables_which_beat_the_file() {
    let upstreams = [Upstream::start().await, Upstream::start().await, Upstream::start().await];
    let [in_file, in_variable, in_flag] = upstreams.each_ref().map(Upstream::url);
    let desk = Desk::new();
    let route = r#"routes = [{ path = "/", public = true }]"#;
    desk.write("keygate.toml", format!("{route}\nupstreams.default.url = \"{in_file}\""));
    let mut command = desk.listening(&["serve"]);
    let counts_after = async |command: &mut std::process::Command| {
        let _gateway = desk.start(command).await;
        call("GET", &desk.proxy, "/").await.expect(200);
        upstreams.each_ref().map(Upstream::count)
    };

    assert_eq!(counts_after(command.env("KEYGATE_CONFIG", "keygate.toml")).await, [1, 0, 0]);
    assert_eq!(counts_after(command.env("KEYGATE_UPSTREAM", in_variable)).await, [1, 1, 0]);
    assert_eq!(counts_after(command.args(["--upstream", &in_flag])).await, [1, 1, 1]);
}

#[tokio::test]
async fn mistaken_variable_is_named() {
    let desk = Desk::new();

    for (name, value) in [
        ("KEYGATE_STORE_LAESE", "10s"),
        ("KEYGATE_STORE_LEASE", "a while"),
        ("KEYGATE_OPERATOR_TOKEN", "hunter2"),
        ("KEYGATE_OPERATOR_TOKEN_FILE", "gone.txt"),
        ("KEYGATE_SEALING_KEY", "hunter2"),
    ] {
        let output = failure(desk.serve().env(name, value)).await;
        assert_mentions(&output, &[name]);
        assert!(!output.contains("hunter2"), "{output}");
    }
}

#[tokio::test]
async fn secret_comes_from_a_file_without_its_line_ending() {
    let token = "a-token-that-lives-in-a-file";

    for contents in [format!("{token}\n"), format!("\u{feff}{token}\r\n")] {
        let desk = Desk::new();
        desk.write("token.txt", contents);
        let _gateway =
            desk.start(desk.serve().env("KEYGATE_OPERATOR_TOKEN_FILE", "token.txt")).await;
        call("GET", &desk.admin, "/operator/tenants").bearer(token).await.expect(200);
    }
}

//! Files as spreadsheets save them import like clean ones, or the message names the cause.

use encoding_rs::{MACINTOSH, WINDOWS_1251, WINDOWS_1252};
use serde_json::{Value, json};

use super::moving::{Move, of_keys};
use super::run::{Shell, old_secret, read_events};
use crate::harness::{Gateway, StoreKind};

/// `@1` and `@2` stand for secrets, which differ for each file so that one gateway takes them all.
const CLEAN: &str = "\
name,secret,scopes,mode,expires_at,rate_limit,metadata.team
Zürich shop,@1,events:read plans:read,live,2131-03-04,1000,
\"Billing \"\"EU\"\"\",@2,events:read,test,,5/hour,Finance
";

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(bytes).collect()
}

fn utf8(text: &str) -> Vec<u8> {
    text.into()
}

struct Desk {
    gateway: Gateway,
    secrets: usize,
}

impl Desk {
    async fn new() -> Self {
        Self { gateway: Gateway::start(StoreKind::Embedded).await, secrets: 0 }
    }

    /// A shell in a new tenant, whose `keys.csv` holds `text`.
    async fn save(&mut self, text: &str, encode: impl Fn(&str) -> Vec<u8>) -> Shell {
        self.secrets += 2;
        let text = text.replace("@1", &old_secret(self.secrets - 1));
        let shell = Shell::importer(&self.gateway).await;
        shell.write("keys.csv", encode(&text.replace("@2", &old_secret(self.secrets))));
        shell
    }

    /// Imports the file, and asserts that its keys are those of the clean one, and work.
    async fn assert_reads_as_clean(&self, shell: &Shell, flags: &str, case: &str) {
        let ran = shell.run(&format!("keys import keys.csv --json {flags}")).await;
        assert!(!ran.stderr.contains("error"), "{case}: {ran:#?}");
        let report = ran.expect(0).json();
        let fields = ["name", "scopes", "mode", "expires_at", "rate_limit", "metadata"];
        let settings = |row: &Value| fields.map(|field| row["key"][field].clone());
        let keys = Vec::from_iter(report["rows"].as_array().unwrap().iter().map(settings));
        let (minute, hour) = ("1 minute", "1 hour");
        let clean = json!([
            ["Zürich shop", ["events:read", "plans:read"], "live", "2131-03-04T00:00:00Z",
             {"max": 1000, "window": minute}, null],
            ["Billing \"EU\"", ["events:read"], "test", null,
             {"max": 5, "window": hour}, {"team": "Finance"}],
        ]);
        assert_eq!(json!(keys), clean, "{case}");
        read_events(&self.gateway, &old_secret(self.secrets - 1)).await.expect(200);
        read_events(&self.gateway, &old_secret(self.secrets)).await.expect(200);
    }

    /// Asserts that the file is refused whole, for `cause`, and that no secret is shown.
    async fn assert_refused(&self, shell: &Shell, cause: &str) {
        let ran = shell.run("keys import keys.csv").await.fails(1, cause);
        ran.remarks("nothing was imported").never_shows("0123456789abcdef");
        let keys = shell.json("keys list").await;
        assert_eq!(keys.as_array().unwrap().len(), 1, "only the admin key, after {cause}");
    }
}

#[tokio::test]
async fn layout_of_a_sheet_makes_no_difference() {
    let (header, rows) = CLEAN.split_once('\n').unwrap();
    let cases = [
        ("clean", CLEAN.to_owned()),
        ("semicolons", CLEAN.replace(',', ";")),
        ("tabs", CLEAN.replace(',', "\t")),
        ("bars", CLEAN.replace(',', "|")),
        ("CRLF", CLEAN.replace('\n', "\r\n")),
        ("CR", CLEAN.replace('\n', "\r")),
        ("no last line end", CLEAN.trim_end().to_owned()),
        ("blank rows", CLEAN.replace('\n', "\n\n,,,,,,\n  \n")),
        ("a title", format!("\"Secret\" keys, 2031,,,,,\n,,,,,,\n{CLEAN}")),
        ("a sep line", format!("sep=;\n{}", CLEAN.replace(',', ";"))),
        ("capitals", format!("{}\n{rows}", header.to_uppercase().replace("TEAM", "team"))),
        ("words", CLEAN.replace("expires_at", "Expires At").replace("rate_limit", "rateLimit")),
        ("an empty last column", CLEAN.replace('\n', ",\n")),
        ("a short row", CLEAN.replace("1000,", "1000")),
        ("notes", format!("{header},Notes\n{}", rows.replace('\n', ",seen\n"))),
        (
            "spaces",
            CLEAN
                .replace(',', " , ")
                .replace("events:read plans:read", "\"events:read, plans:read\""),
        ),
        (
            "a JSON list",
            CLEAN.replace("events:read plans:read", r#""[""events:read"",""plans:read""]""#),
        ),
        ("a capital keyword", CLEAN.replace("live", "Live")),
        ("thousands", CLEAN.replace("1000", "\"1,000\"")),
        ("thin spaces", CLEAN.replace("1000", "1\u{202f}000 per minute")),
        ("an exponent", CLEAN.replace("1000", "1.00E+03")),
        ("a decimal point", CLEAN.replace("1000", "1000.0")),
        ("Unix seconds", CLEAN.replace("2131-03-04", "5086022400")),
        ("Unix milliseconds", CLEAN.replace("2131-03-04", "5086022400000")),
        ("a month's name", CLEAN.replace("2131-03-04", "4 Mar 2131")),
        ("dots", CLEAN.replace("2131-03-04", "04.03.2131 00:00")),
        ("a database's null", CLEAN.replace("test,,", "test,NULL,")),
        ("never", CLEAN.replace("test,,", "test,Never,")),
        (
            "other names",
            CLEAN.replace("secret,scopes,mode,expires_at", "API Key,Permissions,mode,Expiry"),
        ),
        ("a text guard", CLEAN.replace("@1", "=\"@1\"")),
        ("no leading zeros", CLEAN.replace("2131-03-04", "2131-3-4")),
        ("git's time", CLEAN.replace("2131-03-04", "2131-03-04 01:00:00 +0100")),
        ("Go's time", CLEAN.replace("2131-03-04", "2131-03-04 00:00:00 +0000 UTC")),
        ("PowerShell's time", CLEAN.replace("2131-03-04", "/Date(5086022400000)/")),
        ("year first", CLEAN.replace("2131-03-04", "2131/03/04")),
        ("a database's time", CLEAN.replace("2131-03-04", "2131-03-04 01:00:00+01")),
    ];
    let mut desk = Desk::new().await;
    for (case, text) in cases {
        let shell = desk.save(&text, utf8).await;
        desk.assert_reads_as_clean(&shell, "", case).await;
    }
}

#[tokio::test]
async fn marked_encodings_make_no_difference_even_with_every_other_habit_at_once() {
    let excel = format!("API keys;;;\n;;;\n{}", CLEAN.replace(',', ";").replace("name;", "NAME;"));
    let excel = excel.replace('\n', "\r\n;;;;;;\r\n");
    let mut desk = Desk::new().await;
    for text in [CLEAN, &excel] {
        let shell = desk.save(&format!("\u{feff}{text}"), utf8).await;
        desk.assert_reads_as_clean(&shell, "", "UTF-8 with a mark").await;
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            let shell = desk.save(text, |text| utf16(text, order)).await;
            desk.assert_reads_as_clean(&shell, "", "UTF-16").await;
        }
    }
}

#[tokio::test]
async fn file_that_cannot_be_read_for_certain_is_refused_whole_with_its_cause() {
    let cases = [
        (String::new(), "it is empty"),
        ("name,secret\n".to_owned(), "holds no keys"),
        (CLEAN.replace("secret", "password"), "no header row"),
        (CLEAN.replace("mode", "Name"), "keys.csv:1: the column Name appears twice"),
        (CLEAN.replace("expires_at", "ends"), "unknown column \"ends\""),
        (CLEAN.replace("2131-03-04", "03/04/2131"), "keys.csv:2: expires_at: expected a date"),
        (CLEAN.replace("2131-03-04", "47911"), "--date-format"),
        (CLEAN.replace("2131-03-04", "21310304093000"), "keys.csv:2: expires_at: expected a date"),
        (CLEAN.replace("2131-03-04", "5.08602E+12"), "keys.csv:2: expires_at: expected a date"),
        (CLEAN.replace("metadata.team", "status"), "keys.csv:3: status: expected active"),
        (CLEAN.replace("metadata.team", "enabled"), "keys.csv:3: enabled: expected true or false"),
        (CLEAN.replace("metadata.team", "token"), "keys.csv:3: token: given twice"),
        ("[{\"key\": 123456789012345678901234}]".to_owned(), "rounded it as a number"),
        ("[{\"key\": \"@1\", \"active\": false, \"active\": true}]".to_owned(), "same field twice"),
        (
            "{\"old\": [{\"key\": \"@1\"}], \"new\": [{\"key\": \"@2\"}]}".to_owned(),
            "\"old\" and \"new\"",
        ),
        ("{\"revoked_keys\": [{\"key\": \"@1\"}]}".to_owned(), "keys stand under \"revoked_keys\""),
        (
            "[{\"pass\": \"@1\", \"plan\": {\"key\": \"gold\"}}]".to_owned(),
            "unknown column \"pass\"",
        ),
        (CLEAN.replace("1000", "1.000"), "keys.csv:2: rate_limit: expected a whole number"),
        (CLEAN.replace("1000", "NaN"), "keys.csv:2: rate_limit: expected a whole number"),
        (CLEAN.replace("@2", "1.23457E+31"), "keys.csv:3: secret: a spreadsheet has rounded it"),
        (CLEAN.replace("@2", "#NAME?"), "keys.csv:3: secret: holds a spreadsheet's error"),
        (CLEAN.replace("Finance", "Finance, EU"), "keys.csv:3: column 8 has a value but no header"),
        (CLEAN.replace("Finance", "\"Finance"), "keys.csv:3: a quote is never closed"),
        (format!("{CLEAN}\nTotal,,,,,1005,"), "keys.csv:5: neither secret nor sha256"),
        ("PK\u{3}\u{4}".to_owned(), "save the sheet as CSV"),
        ("{\"secret\": \"@1\"}\n\"@2\"".to_owned(), "keys.csv:2: not one whole JSON object"),
    ];
    let mut desk = Desk::new().await;
    for (text, cause) in cases {
        let shell = desk.save(&text, utf8).await;
        desk.assert_refused(&shell, cause).await;
    }

    let shell =
        desk.save(CLEAN, |text| [b"\xEF\xBB\xBF", &*WINDOWS_1252.encode(text).0].concat()).await;
    desk.assert_refused(&shell, "line 2 is not UTF-8").await;
    shell.pipe("[{}]", "keys import -").await.fails(1, "-:1: neither secret nor sha256");
    shell.run("keys import missing.csv").await.fails(1, "missing.csv: No such file");
}

#[tokio::test]
async fn encoding_with_no_mark_is_assumed_aloud_or_named() {
    let mut desk = Desk::new().await;
    let shell = desk.save(CLEAN, |text| WINDOWS_1252.encode(text).0.into()).await;
    desk.assert_reads_as_clean(&shell, "", "Excel's default").await;
    shell.run("keys import keys.csv").await.expect(0).remarks("assumed to be Windows-1252");

    let shell = desk.save(CLEAN, |text| utf16(text, u16::to_le_bytes)[2..].into()).await;
    desk.assert_reads_as_clean(&shell, "", "UTF-16").await;
    let shell = desk
        .save(&CLEAN.replace("Zürich", "Москва"), |text| WINDOWS_1251.encode(text).0.into())
        .await;
    desk.assert_refused(&shell, "name its code page with --encoding").await;
    let shell = desk.save(CLEAN, |text| [text.as_bytes(), b"caf\xE9"].concat()).await;
    desk.assert_refused(&shell, "line 4 is not UTF-8").await;
    let shell = desk.save(CLEAN, |text| MACINTOSH.encode(text).0.into()).await;
    desk.assert_reads_as_clean(&shell, "--encoding macintosh", "named").await;
}

#[tokio::test]
async fn one_date_that_reads_one_way_only_settles_the_rest() {
    let text = "name,secret,expires_at\nfirst,@1,03/04/2131\nsecond,@2,12/25/2131 9:30 PM";
    let mut desk = Desk::new().await;
    let shell = desk.save(text, utf8).await;

    let ran = shell.run("keys import keys.csv --json").await.expect(0).remarks("as %m/%d/%Y");

    let expiry = |row: usize| ran.json()["rows"][row]["key"]["expires_at"].clone();
    assert_eq!([expiry(0), expiry(1)], ["2131-03-04T00:00:00Z", "2131-12-25T21:30:00Z"]);
}

#[tokio::test]
async fn flags_settle_what_the_file_leaves_open() {
    let with_owner = CLEAN.replace("team\n", "team,Owner\n").replace("Finance", "Finance,ops");
    let cases = [
        (CLEAN.replace("2131-03-04", "4/3/2131"), "--date-format %d/%m/%Y"),
        (CLEAN.replace("2131-03-04", "03.04.2131"), "--date-format %m.%d.%Y"),
        (CLEAN.replace("2131-03-04", "5086022400"), "--date-format %s"),
        (with_owner, "--ignore owner"),
        (
            CLEAN.replace("secret", "password").replace("metadata.team", "Dept"),
            "--map password=secret --map dept=metadata.team",
        ),
        (CLEAN.replace("@2,events:read", "@2,"), "--scopes events:read"),
    ];
    let mut desk = Desk::new().await;
    for (text, flags) in cases {
        let shell = desk.save(&text, utf8).await;
        desk.assert_reads_as_clean(&shell, flags, flags).await;
    }
}

#[tokio::test]
async fn what_is_assumed_or_left_out_is_said() {
    let text = "Export\nname,secret,role,expires_at,Notes\nshop,@1,ingest,2131-03-04 09:30,seen\n\
                forever,@2,ingest,9999-12-31T23:59:59Z,";
    let mut desk = Desk::new().await;
    let shell = desk.save(text, utf8).await;

    let ran = shell.run("keys import keys.csv --json").await.expect(0);

    let ran = ran.remarks("header is on line 2").remarks("Notes is left out").remarks("as UTC");
    let expiry = |row: usize| ran.json()["rows"][row]["key"]["expires_at"].to_string();
    assert_eq!(expiry(0), "\"2131-03-04T09:30:00Z\"");
    assert!(expiry(1).starts_with("\"9999-12-"), "{}", expiry(1));
}

#[tokio::test]
async fn footers_and_placeholders_never_become_keys() {
    let mut moving = Move::new().await;
    for word in ["(2 rows)", "Total", "Summe", "Grand Total", "N/A", "-", "undefined", "--------"] {
        let ran = moving.import(&format!("key,name\n@1,Feed\n{word},2"), "").await;

        ran.fails(8, "export:3: the secret looks like a total or a placeholder");
        read_events(&moving.gateway, word).await.expect(401);
        assert_eq!(moving.answers(1).await, "ok");
    }
    moving.import(r#"[{"key": "None"}]"#, "").await.fails(8, "placeholder");
    moving.import("key,name\n'@1,Feed", "").await.fails(8, "starts with a quote mark");
    moving.import("key,name\nk1,Feed\nk2,Shop", "").await.expect(0);
}

#[tokio::test]
async fn files_that_were_joined_are_each_read_by_their_own_header() {
    let mut moving = Move::new().await;
    for rest in ["Name,Key\nShop,@2", "name,key\nShop,@2", "Key,Name,Enabled\n@2,Shop,yes"] {
        let ran = moving.import(&format!("Name,Key\nFeed,@1\n{rest}"), "").await.expect(0);

        assert_eq!(of_keys(&ran, "name"), json!(["Feed", "Shop"]));
        assert_eq!(moving.answers(2).await, "ok ok");
    }
    let unknown = "Name,Key,Notes\nFeed,@1,\nKey,Name,Barred\n@2,Shop,yes";
    moving.import(unknown, "").await.fails(1, "export:3: a second header");
    moving
        .import("name,key,status\ntoken,@1,active\n#feed,@2,", "")
        .await
        .expect(0)
        .remarks("no comments");
    assert_eq!(moving.answers(2).await, "ok ok");
}

"""The manual's commands do what it says, its settings are valid, and its links lead somewhere."""

import base64
import json
import re
import shutil
import subprocess

import pytest
import requests
from harness import KEYGATE, PATIENCE, ROOT, environment
from manual import PAGES, Reader, blocks, prose


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


def test_readme_gives_a_demo_and_then_protects_a_service(tmp_path, upstream):
    with Reader("README.md", tmp_path, {3000: upstream.port}) as reader:
        first, tests = reader.take("sh", "cargo run -- demo").splitlines()
        # That script is what runs this test.
        assert shutil.which(ROOT / tests.split()[0]) == ROOT / "scripts/test"
        demo = reader.start(first, 8080)
        demo.wait_for("its curl lines", lambda: "key_revoked\ncurl" in demo.output())
        promises = re.findall(r"^(?:# (\d{3}))?.*\n(curl .*)", demo.output(), re.MULTILINE)
        assert len(promises) == 5
        for status, line in promises:
            assert reader.run(line).startswith(f"HTTP/1.1 {status or 200}")
        demo.press_ctrl_c()

        reader.serve_gateway("cargo install")
        assert reader.type("keygate tenants create").endswith("{}")

        (request,) = upstream.seen
        key = reader.variable("KEY")
        assert request.headers["X-Keygate-Tenant-Id"] == "acme"
        assert key not in str(request.headers)
        assert (reader.folder / "keygate-data").is_dir()
        assert reader.status("GET", "/any/path", {}) == 401
        assert reader.status("POST", "/any/path", {"X-API-Key": key}) == 200
        made = reader.run("keygate keys create --tenant acme --name Reader --role read_only --json")
        read_only = bearer(json.loads(made)["secret"])
        methods = ["GET", "OPTIONS", "POST"]
        assert [reader.status(method, "/", read_only) for method in methods] == [200, 200, 403]
        assert requests.get(reader.url(8081, "/console"), timeout=PATIENCE).ok


def test_tutorial_goes_from_one_flag_to_two_replicas_on_redis(tmp_path):
    with Reader("docs/tutorial.md", tmp_path) as reader:
        reader.install()
        reader.save("service.py", "python", "make_server")
        reader.serve("python3 service.py", 3000)

        gateway = reader.serve_gateway("--protect-all")
        reader.type(".error.code")
        assert "sk_live_" in reader.type("tenants create")
        reader.type("-X DELETE")

        reader.save("api.yaml", "yaml", "openapi")
        reader.save("keygate.toml", "toml", "protect_all")
        reader.type("--from-openapi")
        gateway.press_ctrl_c()
        gateway = reader.serve_gateway("--config keygate.toml")
        reader.type("/health")

        reader.save("keygate.toml", "toml", "[tenancy]")
        gateway.wait_for("the reload", lambda: "reloaded the configuration" in gateway.output())
        reader.type("globex")
        reader.type("keys update")

        reader.serve("redis-server", 6379)
        gateway.press_ctrl_c()
        reader.type("keygate restore")
        reader.serve_gateway("--store redis://")
        reader.serve_gateway("--listen 8090", ops=8092)
        reader.type("keys revoke")


def test_command_line_page_runs_from_top_to_bottom(tmp_path, upstream):
    with Reader("docs/cli.md", tmp_path, {3000: upstream.port}) as reader:
        reader.install()
        reader.serve_gateway("keygate serve")
        assert reader.type("keys list").count("Shop backend") == 2

        reader.type("keys dormant")
        assert reader.status("GET", "/", bearer(reader.variable("secret"))) == 200

        reader.type("keys self")

        reader.type("tenants usage")

        assert "would be revoked" in reader.type("revoke-leaked")
        assert reader.status("GET", "/", bearer(reader.variable("secret"))) == 401

        reader.type("roles update")
        assert reader.status("POST", "/", bearer(reader.variable("desk"))) == 200

        reader.type("keygate explain")

        reader.type("completions bash")
        assert "keygate" in reader.run("complete -p keygate")
        for shell in ["zsh", "fish", "powershell", "elvish"]:
            assert "protect-all" in reader.run(f"keygate completions {shell}")


def test_a_block_that_no_test_runs_fails_its_page(tmp_path):
    (tmp_path / "page.md").write_text("```sh\ntrue\n```\n\n```sh\necho new\n```\n")
    complaint = pytest.raises(AssertionError, match="no test covers this block:\necho new")
    with complaint, Reader(tmp_path / "page.md", tmp_path) as reader:
        reader.type("true")


@pytest.fixture(scope="module")
def identity(tmp_path_factory):
    """A certificate and its key in one PEM text, which so serves as either."""
    file = tmp_path_factory.mktemp("identity") / "key"
    command = ["openssl", "req", "-x509", "-nodes", "-subj", "/CN=manual", "-newkey", "ec"]
    command += ["-pkeyopt", "ec_paramgen_curve:P-256"]
    certificate = subprocess.check_output([*command, "-keyout", file], text=True)
    return certificate + file.read_text()


CONFIGURATIONS = [
    pytest.param(text, id=f"{page.name}-{number}")
    for page in PAGES
    for number, text in enumerate((b.text for b in blocks(page) if b.language == "toml"), 1)
]


@pytest.mark.parametrize("text", CONFIGURATIONS)
def test_configuration_in_the_manual_passes_check(text, tmp_path, identity):
    """The files and variables that it names are supplied."""
    secret = "whsec_" + base64.b64encode(bytes(32)).decode()
    contents = {
        "ca|cert|key": identity,
        "file|secret_file": secret,
        "include": '[[routes]]\npath = "/"\npublic = true\n',
    }
    for settings, content in contents.items():
        for name in re.findall(rf'\b(?:{settings}) = "([^"]+)"', text):
            stand_in = name.replace("/", "_")
            (tmp_path / stand_in).write_text(content)
            text = text.replace(f'"{name}"', f'"{stand_in}"')
    variables = dict.fromkeys(re.findall(r'env = "(\w+)"', text), secret)
    (tmp_path / "keygate.toml").write_text(text)

    command = [KEYGATE, "check", "--config", tmp_path / "keygate.toml"]

    assert subprocess.call(command, env=environment(variables)) == 0


def links(page):
    """Each link within the project: the file, and the anchor if there is one."""
    for target in re.findall(r"\]\(([^)\s]+)\)", prose(page)):
        if "://" not in target:
            name, _, anchor = target.partition("#")
            yield (page.parent / name).resolve() if name else page, anchor


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_anchors_resolve(page):
    broken = [
        f"{file.name}#{anchor}"
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert broken == []


def test_readme_links_to_every_page():
    readme, *others = PAGES
    assert set(others) - {file for file, _ in links(readme)} == set()

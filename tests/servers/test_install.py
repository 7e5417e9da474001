"""`testdb install`, and what `up` fetches. A small mirror on loopback stands for the bad days."""

import hashlib
import http.server
import io
import json
import shutil
import ssl
import subprocess
import tarfile
import threading
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from tests.support import need
from tests.support.projects import finish
from tests.support.servers import value, wait_for

PROGRAM = b"#!/bin/sh\necho 'postgres (PostgreSQL) 41.2'\n"
PACKAGES = {
    "postgresql": {"bin/postgres": PROGRAM, "bin/initdb": PROGRAM, "share/extension/citext.control": b""},
    "pgvector": {"share/extension/vector.control": b""},
}  # fmt: skip


def archive(name, files):
    index = {"name": name, "version": "41.2", "build": "0", "build_number": 0, "depends": []}
    index["subdir"] = "noarch"
    files = {"info/index.json": json.dumps(index).encode(), "info/files": "\n".join(files).encode()} | files  # fmt: skip
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:bz2") as tar:
        for path, content in files.items():
            member = tarfile.TarInfo(path)
            member.size, member.mode = len(content), 0o755
            tar.addfile(member, io.BytesIO(content))
    return packed.getvalue(), index | {"sha256": hashlib.sha256(packed.getvalue()).hexdigest()}


class Mirror(http.server.ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url, self.asked = f"http://127.0.0.1:{self.server_port}", []
        self.is_open = threading.Event()
        self.is_open.set()
        made = {f"{name}-41.2-0.tar.bz2": archive(name, each) for name, each in PACKAGES.items()}
        self.files = {name: content for name, (content, _) in made.items()}
        listed = {name: index for name, (_, index) in made.items()}
        self.files["repodata.json"] = json.dumps({"packages": listed}).encode()

    def downloads(self):
        return [path for path in self.asked if path.endswith(".tar.bz2")]

    def handle_error(self, *_):
        pass  # a client that was killed


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        if self.command == "GET":
            self.server.asked.append(self.path)
        folder, _, name = urlsplit(self.path).path.rpartition("/")
        if name.endswith(".tar.bz2"):
            self.server.is_open.wait(120)
        content = self.server.files.get(name)
        if content and folder != "/conda-forge/noarch":
            content = b"{}"
        self.send_response(200 if content else 404)
        self.send_header("Content-Length", str(len(content or b"")))
        self.end_headers()
        self.wfile.write(content if content and self.command == "GET" else b"")

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def shop(bare):
    bare.environment["TESTDB_INSTALL"] = "true"
    yield bare
    bare.stop_own_server()
    for each in bare.testdb("install", "--list", "--json").json:
        bare.testdb("install", "--remove", each["version"].partition(".")[0])


@pytest.fixture
def mirror(shop):
    with Mirror() as mirror:
        threading.Thread(target=mirror.serve_forever, args=[0.01], daemon=True).start()
        shop.environment |= {"CONDA_CHANNEL_ALIAS": mirror.url, "NO_PROXY": "", "no_proxy": ""}
        yield mirror
        mirror.is_open.set()
        mirror.shutdown()


def listed(project):
    found = project.testdb("install", "--list", "--json").json
    return [(each["version"], each["with"]) for each in found]


def test_it_installs_lists_and_removes(shop, mirror, make_project):
    result = shop.testdb("install", "41", "--extension", "vector", "--extension", "citext")
    assert "fetching PostgreSQL 41 with pgvector from conda-forge" in result.err
    assert Path(result.line, "initdb").is_file()
    assert listed(shop) == [("41.2", "pgvector")]
    mirror.asked.clear()
    other = make_project("other").configure(version=41, extensions=["vector"])
    assert (other.testdb("install").line, mirror.asked) == (result.line, [])
    assert "removed PostgreSQL 41.2 with pgvector" in shop.testdb("install", "--remove", "41").err
    assert (listed(shop), Path(result.line).exists()) == ([], False)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("13", "Name a major version from 14 on"),
        ("17.2", "Name a major version"),
        ("--extension timescaledb", "cannot install the extension timescaledb"),
        ("--remove", "--remove needs a version"),
        ("--list --remove", "cannot go with"),
        ("--json", "needs --list"),
    ],
)
def test_bad_arguments_are_refused(shop, mirror, arguments, said):
    assert said in shop.error("install", *arguments.split())
    assert mirror.asked == []


@pytest.mark.slow
def test_a_package_that_does_not_match_its_hash_is_not_installed(shop, mirror):
    other = {**PACKAGES["postgresql"], "bin/more": b""}
    mirror.files["postgresql-41.2-0.tar.bz2"] = archive("postgresql", other)[0]
    assert "hash" in shop.error("install", "41").lower()
    assert listed(shop) == []
    assert "has no such build" in shop.error("install", "42")


@pytest.mark.slow
def test_it_survives_a_kill_and_two_at_once_download_once(shop, mirror):
    mirror.is_open.clear()
    killed = shop.start("testdb", "install", "41")
    wait_for(mirror.downloads)
    killed.kill()
    finish(killed, -9)
    assert listed(shop) == []
    both = [shop.start("testdb", "install", "41") for _ in range(2)]
    for each in both:
        while "waiting for another" not in (line := each.stderr.readline()):
            assert line
    mirror.is_open.set()
    assert len({finish(each).line for each in both}) == 1
    assert listed(shop) == [("41.2", "")]
    assert len(mirror.downloads()) <= 2


@pytest.mark.slow
def test_a_damaged_installation_is_made_anew_with_no_network(shop, mirror):
    programs = Path(shop.testdb("install", "41").line)
    mirror.shutdown()
    mirror.server_close()
    shutil.rmtree(programs)
    assert Path(shop.testdb("install", "41").line, "initdb").is_file()
    assert "HTTPS_PROXY" in shop.error("install", "41", "--extension", "vector")


@pytest.mark.slow
def test_it_goes_through_a_proxy(shop, mirror):
    through = {"HTTP_PROXY": mirror.url, "CONDA_CHANNEL_ALIAS": "http://127.0.0.1:1"}
    shop.testdb("install", "41", env=through)
    assert mirror.downloads() == ["http://127.0.0.1:1/conda-forge/noarch/postgresql-41.2-0.tar.bz2"]


@pytest.mark.slow
@pytest.mark.parametrize("variable", ["SSL_CERT_FILE", "REQUESTS_CA_BUNDLE"])
def test_it_trusts_a_companys_certificate_when_told_to(shop, variable, tmp_path, monkeypatch):
    for name in ("SSL_CERT_FILE", "SSL_CERT_DIR", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"):
        monkeypatch.delenv(name, raising=False)
    new = f"{need('openssl')} req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    leaf = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    for options in (
        "-subj /CN=company -keyout ca.key -out ca.pem",
        f"-subj /CN=mirror -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key {leaf}",
    ):
        subprocess.run(f"{new} {options}".split(), cwd=tmp_path, check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "cert.pem", tmp_path / "key.pem")
    with Mirror() as mirror:
        mirror.socket = context.wrap_socket(mirror.socket, server_side=True)
        threading.Thread(target=mirror.serve_forever, args=[0.01], daemon=True).start()
        shop.environment["CONDA_CHANNEL_ALIAS"] = mirror.url.replace("http", "https")
        assert "certificate" in shop.error("install", "41").partition("Check the network")[0]
        shop.testdb("install", "41", env={variable: str(tmp_path / "ca.pem")})
        mirror.shutdown()


@pytest.mark.slow
def test_when_a_download_fails_auto_goes_on_with_another_version(shop, mirror):
    said = shop.with_sql(version=42).testdb("up").err
    assert "cannot install PostgreSQL 42" in said
    assert "the project uses PostgreSQL 42" in said
    assert "fetching" not in shop.testdb("up").err
    # Nor does a failed download of an extension restart the server, or run the build again.
    shop.with_sql(version=42, before="first.sql").write("first.sql", "CREATE EXTENSION pgrouting")
    said = shop.testdb("up", status=2).err
    assert said.count("cannot install") == 1
    assert 'extension "pgrouting" is not available' in said
    assert "started" not in said


@pytest.mark.slow
def test_without_the_extra_the_error_gives_the_line_to_run(shop, tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/sitecustomize.py").write_text("import sys; sys.modules['rattler'] = None")
    shop.with_sql(version=42, server="local").environment["PYTHONPATH"] = str(tmp_path / "site")
    for command in ("up", "install"):
        assert "pip install py-rattler" in shop.execute("testdb", command, status=2).err


@pytest.mark.slow
def test_up_fetches_what_the_image_has_and_what_a_build_turns_out_to_need(shop, make_project):
    """From conda-forge itself."""
    script = """
        CREATE EXTENSION vector; CREATE EXTENSION "uuid-ossp";
        CREATE COLLATION natural_order (provider = icu, locale = 'en-u-kn');
        CREATE TABLE items (id uuid DEFAULT uuid_generate_v4(), embedding vector(3));
    """
    shop.with_sql(script).write("compose.yaml", "services: {db: {image: 'pgvector/pgvector:pg17'}}")
    assert "no PostgreSQL 17 with vector yet" in shop.testdb("doctor").out
    result = shop.testdb("up")
    assert "fetching PostgreSQL 17 with pgvector" in result.err
    assert "warning" not in result.err
    assert value(result.line, "SHOW server_version").startswith("17.")
    assert value(result.line, "SELECT 'apple' < 'Banana'")
    assert "testdb down" in shop.error("install", "--remove", "17")

    other = make_project("other").with_sql()
    other.environment |= {"TESTDB_INSTALL": "true", "CONDA_CHANNEL_ALIAS": "http://127.0.0.1:1"}
    other.up()
    try:
        result = other.with_sql(script).testdb("up")
        assert "fetching" not in result.err
        assert value(result.line, "SELECT count(*) FROM items") == 0
        other.testdb("down")
        assert other.testdb("up").err.count("started PostgreSQL") == 1
    finally:
        other.stop_own_server()

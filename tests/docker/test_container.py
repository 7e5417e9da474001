import gzip
import hashlib
import io
import json
import os
import tarfile
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import psycopg
import pytest

from testdb.servers import engine
from tests.support.projects import finish
from tests.support.servers import query, tables, value

pytestmark = pytest.mark.docker


def ours(client):
    (container,) = client.containers.list(
        all=True, filters={"label": "testdb.checkout", "since": client.before}
    )
    return container


@pytest.fixture
def shop(shop, client, image):
    """With someone else's container beside it, which must stay as it is."""
    bystander = client.containers.create(image)
    client.before = bystander.id
    yield shop
    bystander.remove(v=True)


def test_one_tuned_container_serves_every_command(shop, client, image):
    shop.with_alembic().configure(server="docker", image=image)
    shop.write(
        "test_it.py",
        "def test_it(testdb): testdb.connect(autocommit=True).execute('DELETE FROM orders')",
    )
    urls = [finish(process).line for process in [shop.start("testdb", "clone") for _ in range(4)]]
    container = ours(client)
    assert (tables(urls[0]), value(urls[0], "SHOW fsync")) == ({"orders"}, "off")
    assert container.ports["5432/tcp"][0]["HostIp"] == "127.0.0.1"
    assert value(urls[0], "SHOW data_directory").startswith(*container.attrs["HostConfig"]["Tmpfs"])
    shop.pytest()
    shop.testdb("drift")
    assert shop.testdb("psql", "-XAtc", "SELECT 1").line == "1"
    assert ours(client) == container


def test_a_stopped_removed_or_outdated_container_is_replaced(shop, client, image):
    shop.with_sql(server="docker", image=image).up()
    changes = [
        lambda: ours(client).kill(),
        lambda: ours(client).remove(force=True, v=True),
        lambda: shop.with_sql(server="docker", image=image, postgres={"work_mem": "9MB"}),
    ]
    for change in changes:
        before = ours(client)
        change()
        assert tables(shop.up()) == {"orders"}
        assert ours(client) != before
    shop.testdb("template", "save", "saved")
    assert "saved" in shop.with_sql(server="docker", image=image).error("up")
    assert "saved" in shop.error("down")


def test_a_container_that_has_a_client_is_not_replaced(shop, image):
    with psycopg.connect(shop.with_sql(image=image).up(), autocommit=True) as runner:
        assert "in use" in shop.with_sql(image=image, postgres={"work_mem": "9MB"}).error("up")
        runner.execute("TABLE orders")


def test_disk_storage_survives_down(shop, image):
    query(
        shop.with_sql(server="docker", image=image, storage="disk").up(),
        "INSERT INTO orders DEFAULT VALUES",
    )
    shop.testdb("down")
    assert value(shop.testdb("up", "--keep").line, "SELECT count(*) FROM orders") == 1


def test_a_container_that_dies_shows_its_last_lines(shop, image):
    said = shop.with_sql(server="docker", image=image, postgres={"work_mem": "plenty"}).error("up")
    assert 'invalid value for parameter "work_mem"' in said


def test_auto_prefers_the_projects_image_and_stays_with_its_choice(shop, client, image):
    assert "using a local server" in shop.with_sql().testdb("up").err
    shop.write(
        "compose.yaml", f"services:\n  db:\n    image: ${{UNSET:-{image}}}\n    ports: !reset []"
    )
    assert "using" not in shop.testdb("up").err
    shop.testdb("down")
    assert f"Docker works and the project names {image}" in shop.testdb("up").err
    (shop.root / "compose.yaml").unlink()
    shop.up()
    assert shop.testdb("status", "--json").json["server"]["kind"] == "docker"


def test_with_no_binaries_of_its_version_auto_takes_the_stock_image(shop, client, image):
    stock = client.images.get(image)
    stock.tag("postgres:42")
    try:
        said = shop.with_sql(version=42).testdb("up").err
    finally:
        shop.testdb("down")
        client.images.remove("postgres:42")
    assert "started postgres:42 in Docker" in said


def test_the_current_context_is_followed_and_a_remote_engine_refused(shop, image):
    meta = {"Endpoints": {"docker": {"Host": engine.host()}}}
    shop.write(
        f"docker/contexts/meta/{hashlib.sha256(b'mine').hexdigest()}/meta.json", json.dumps(meta)
    )
    shop.write("docker/config.json", '{"currentContext": "mine"}')
    shop.environment |= {"DOCKER_CONFIG": str(shop.root / "docker"), "DOCKER_HOST": ""}
    assert tables(shop.with_sql(server="docker", image=image).up()) == {"orders"}
    assert "is remote" in shop.error("up", env={"DOCKER_HOST": "ssh://127.0.0.1:1"})
    assert "no such socket" in shop.error("up", env={"DOCKER_HOST": f"unix://{shop.root}/none"})


@pytest.fixture
def registry(client):
    """A registry on loopback with one image, `team/empty`, that holds no PostgreSQL."""
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:
        info = tarfile.TarInfo("noise")
        info.size = 4 << 20
        tar.addfile(info, io.BytesIO(os.urandom(info.size)))
    blobs = {}

    def store(content, kind):
        digest = f"sha256:{hashlib.sha256(content).hexdigest()}"
        blobs[digest] = content
        return {
            "mediaType": f"application/vnd.docker.{kind}",
            "size": len(content),
            "digest": digest,
        }

    layers = {"type": "layers", "diff_ids": [store(archive.getvalue(), "")["digest"]]}
    config = {
        "os": "linux",
        "architecture": client.version()["Arch"],
        "config": {},
        "rootfs": layers,
    }
    kind = "application/vnd.docker.distribution.manifest.v2+json"
    manifest = {"schemaVersion": 2, "mediaType": kind}
    manifest["config"] = store(json.dumps(config).encode(), "container.image.v1+json")
    manifest["layers"] = [store(gzip.compress(archive.getvalue()), "image.rootfs.diff.tar.gzip")]
    blobs["latest"] = blobs[store(json.dumps(manifest).encode(), "")["digest"]]

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            content = {"": b"", **blobs}.get(self.path.rpartition("/")[2])
            self.send_response(404 if content is None else 200)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(content or b"")))
            self.end_headers()
            self.wfile.write(content or b"" if self.command == "GET" else b"")

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"127.0.0.1:{server.server_port}/team/empty"
        server.shutdown()


def test_an_image_is_pulled_or_the_failure_explained(shop, client, registry):
    assert "cannot pull" in shop.with_sql(server="docker", image=f"{registry}:none").error("up")
    said = shop.with_sql(server="docker", image=registry).error("up")
    client.images.remove(registry)
    assert f"pulled {registry}" in said
    assert "postgres" in said.partition("error: ")[2]


def test_auto_goes_on_from_an_image_that_cannot_be_pulled_or_does_not_start(shop, client, registry):
    for image in (f"{registry}:none", registry):
        result = shop.with_sql(image=image).testdb("up")
        assert "warning: that does not work" in result.err
        assert "using a local server" in result.err
        assert "using" not in shop.testdb("up").err
        shop.testdb("down")
    client.images.remove(registry)


@pytest.mark.skipif("IN_NAMESPACE" not in os.environ, reason="needs the tests' own engine")
def test_auto_goes_on_from_a_port_that_is_published_out_of_reach(shop, image):
    """With the engine's socket but another network, as in a dev container."""
    script = "ip link set lo up && testdb up && testdb down"
    said = shop.with_sql(image=image).execute("unshare", "--net", "sh", "-c", script).err
    assert "does not lead to the server" in said
    assert "using a local server" in said


def test_the_compose_files_options_and_platform_are_carried_over(shop, client, image):
    platform = f"linux/{client.version()['Arch']}"
    service = f"image: '{image}', platform: {platform}, command: [-c, work_mem=9MB, -c, fsync=on]"
    shop.write("compose.yaml", f"services: {{db: {{{service}}}}}")
    result = shop.with_sql().testdb("up")
    assert "in Docker" in result.err
    assert [value(result.line, f"SHOW {name}") for name in ("work_mem", "fsync")] == ["9MB", "off"]


def test_the_cache_serves_a_new_container(shop, image, tmp_path):
    shop.environment["TESTDB_CACHE"] = str(tmp_path / "cache")
    script = "CREATE ROLE idle; CREATE TABLE stamps AS SELECT random() FROM pg_sleep(1.05)"
    built = shop.with_sql(script, server="docker", image=image).testdb("up")
    assert "did not cache" not in built.err, built.err
    first = query(built.line, "TABLE stamps")
    shop.testdb("down")
    url = shop.up()
    assert query(url, "TABLE stamps") == first
    assert value(url, "SELECT 'idle'::regrole::text") == "idle"

import shutil
import subprocess

import pytest

from testdb import urls
from tests.support import REPOSITORY
from tests.support.servers import tables, value

pytestmark = pytest.mark.docker


@pytest.fixture
def compose(shop):
    plugin = subprocess.run(["docker", "compose", "version"], capture_output=True).returncode == 0
    program = ["docker", "compose"] if plugin else ["docker-compose"]
    shop.environment["COMPOSE_PROJECT_NAME"] = "testdb-tests"
    yield lambda *arguments: shop.execute(*program, *arguments).out
    shop.testdb("down", status=None)
    shop.execute(*program, "down", "--volumes")


def development_file(shop, image, ports="['127.0.0.1::5432']"):
    shop.write("init/1.sql", "CREATE TABLE precious AS SELECT 42 AS answer").chmod(0o644)
    shop.write("secret", "s3cret w@rd\n").chmod(0o644)
    shop.write(".env", "OWNER=dev")
    shop.write(
        "docker-compose.yml",
        f"""
        services:
          app:
            image: {image}
            profiles: [never]
            entrypoint: [cat]
          db:
            image: {image}
            ports: {ports}
            volumes: ["./init:/docker-entrypoint-initdb.d", "./secret:/secret"]
            environment:
              POSTGRES_USER: ${{OWNER}}
              POSTGRES_PASSWORD_FILE: /secret
              POSTGRES_DB: shop
        """,
    )


def test_the_repositorys_own_file_is_started_used_and_stopped(shop, compose, client, image):
    shutil.copy(REPOSITORY / "docker-compose.yml", shop.root)
    shop.environment["POSTGRES_IMAGE"] = image
    url = shop.with_sql(server="compose").up()
    assert (tables(url), value(url, "SHOW fsync")) == ({"orders"}, "off")
    container = client.containers.get(compose("ps", "-q").strip())
    assert "old image" not in shop.testdb("clone").err
    assert "old image" in shop.testdb("clone", env={"POSTGRES_IMAGE": "postgres:42"}).err
    assert "in use by a run" in shop.testdb("run", "--", "testdb", "down", status=2).err
    shop.testdb("down")
    container.reload()
    assert container.status == "exited"


def test_the_cache_serves_a_new_service(shop, compose, image, tmp_path):
    shutil.copy(REPOSITORY / "docker-compose.yml", shop.root)
    shop.environment |= {"POSTGRES_IMAGE": image, "TESTDB_CACHE": str(tmp_path / "cache")}
    script = "CREATE TABLE stamps AS SELECT random() FROM pg_sleep(1.05)"
    first = value(shop.with_sql(script, server="compose").up(), "TABLE stamps")
    shop.testdb("down")
    compose("down", "--volumes")
    assert value(shop.up(), "TABLE stamps") == first


def test_a_service_that_was_running_and_its_database_are_left_alone(shop, compose, image):
    development_file(shop, image)
    compose("up", "--detach", "db")
    url = shop.with_sql(server="compose", service="db").up(env={"TESTDB_WAIT": "60"})
    address = urls.parse(url)
    assert (address.user, address.password) == ("dev", "s3cret w@rd")
    shop.testdb("down")
    development = address.at("shop").url()
    assert value(development, "TABLE precious") == 42
    assert value(development, "SELECT count(*) FROM pg_database WHERE datname = 'shop_test'") == 0


def test_a_service_with_no_published_port_is_explained_and_stopped(shop, compose, client, image):
    development_file(shop, image, ports="[]")
    assert "does not publish port 5432" in shop.with_sql(server="compose", service="db").error("up")
    container = client.containers.get(compose("ps", "-q", "db").strip())
    shop.testdb("down")
    container.reload()
    assert container.status == "exited"


def test_another_services_missing_env_file_is_no_obstacle(shop, compose, image):
    development_file(shop, image)
    text = (shop.root / "docker-compose.yml").read_text()
    shop.write("docker-compose.yml", text.replace("profiles: [never]", "env_file: absent"))
    try:
        assert tables(shop.with_sql(server="compose").up()) == {"orders"}
        shop.testdb("down")
    finally:
        shop.write("docker-compose.yml", text)

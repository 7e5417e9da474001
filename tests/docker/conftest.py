import os
from contextlib import closing

import docker
import pytest

from tests.conftest import ENGINE


@pytest.fixture
def image():
    assert "TEST_IMAGE" in os.environ, "run these with `make test-docker`"
    return os.environ["TEST_IMAGE"]


@pytest.fixture
def client(image, monkeypatch):
    """The engine. A test must leave its containers and volumes as it found them."""
    from testdb.servers import engine

    monkeypatch.delenv("DOCKER_HOST")
    for name, value in ENGINE.items():
        monkeypatch.setenv(name, value)
    with closing(docker.DockerClient(engine.host())) as client:
        before = client.containers.list(all=True), client.volumes.list()
        yield client
        assert (client.containers.list(all=True), client.volumes.list()) == before


@pytest.fixture
def shop(bare, client):
    yield bare
    bare.testdb("down", "--force", "--all")

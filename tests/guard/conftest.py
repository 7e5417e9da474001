import uuid

import pytest


@pytest.fixture(params=["the same server", "another server"])
def decoy(request, server, other_server):
    """The URL of a development database that nothing may connect to."""
    home, name = server if "same" in request.param else other_server, f"dev_{uuid.uuid4().hex}"
    home.run("CREATE DATABASE {}", name)
    yield home.url(name)
    assert f"database={name}" not in home.log()
    assert (
        home.run(
            "SELECT FROM pg_db_role_setting JOIN pg_database d ON d.oid = setdatabase WHERE datname ~ '^dev_'"
        )
        == []
    )
    home.run("DROP DATABASE {}", name)

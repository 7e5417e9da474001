import shutil
from urllib.parse import urlsplit

import pytest

from tests.support import REPOSITORY


@pytest.fixture
def polls(hosted, server, development):
    """The example, whose settings name a development database that nothing may connect to."""
    shutil.copytree(REPOSITORY / "examples/django_polls", hosted.root, dirs_exist_ok=True)
    url = urlsplit(development)
    address = {"HOST": url.hostname, "PORT": url.port, "NAME": url.path[1:]}
    address |= {"USER": url.username, "PASSWORD": url.password}
    hosted.append("config/settings.py", f"DATABASES['default'].update({address!r})")
    yield hosted
    assert [name for name in server.databases() if name.startswith("test_") or "gw" in name] == []

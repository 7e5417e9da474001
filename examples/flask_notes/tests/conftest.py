import factories
import pytest
from notes.web import app


@pytest.fixture
def client(testdb):
    yield app.test_client()
    factories.session.remove()

"""The app commits through its own global engine, so these tests use `testdb`."""

import pytest
from factories import NoteFactory


@pytest.mark.parametrize("text", ["milk", "eggs"])
def test_each_test_gets_the_first_id_and_sees_only_its_own_note(client, text):
    assert client.post("/notes", json={"text": text}).json == {"id": 1}
    assert client.get("/notes").json == [text]


def test_the_app_sees_what_the_test_commits(client, testdb):
    with testdb.connect() as connection:
        connection.execute("INSERT INTO notes (text) VALUES ('tea')")
    assert client.get("/notes").json == ["tea"]


def test_the_app_lists_what_a_factory_made(client):
    notes = NoteFactory.create_batch(2)
    assert client.get("/notes").json == [note.text for note in notes]

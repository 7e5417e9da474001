"""The stored forms are spelled out, since later releases must still read them."""

import json

from hypothesis import given
from hypothesis import strategies as st

from testdb.databases import marks
from testdb.state import Checkout

VERSION_1 = (
    'testdb:{"version": 1, "name": "x", "oid": 7, "kind": "snapshot", "project": "p", '
    '"checkout": "c", "template": "t", "build": "", "snapshot": "saved", "owner": "", '
    '"used": 5.0, "expires": null, "relies_on": {}}'
)


def test_a_version_1_mark_is_read_and_written():
    mark = marks.Mark("snapshot", "p", "c", "t", snapshot="saved", used=5.0)
    assert marks.decode(VERSION_1, "x", 7) == mark
    assert marks.encode(mark, "x", 7) == VERSION_1
    assert marks.manifest_in(marks.encode(mark, "x", 7, {"file:é": "1"})) == {"file:é": "1"}


def test_a_mark_counts_only_on_its_own_database_and_in_a_known_format():
    assert marks.decode(VERSION_1, "renamed", 7) is None
    assert marks.decode(VERSION_1, "x", 8) is None
    assert marks.decode(VERSION_1.replace('"version": 1', '"version": 4'), "x", 7) is None


def test_a_reserved_name_cannot_be_arrived_at_by_accident():
    name = marks.reserved_name("a" * 12, "b" * 16)
    assert marks.decode(None, name, 1).kind == "scratch"
    assert marks.decode(None, name[:-9] + "_00000000", 1) is None


@given(
    st.text()
    | st.builds(json.dumps, st.lists(st.integers()) | st.dictionaries(st.text(), st.none()))
)
def test_any_other_comment_is_no_mark(comment):
    assert marks.decode(f"testdb:{comment}", "x", 7) is None


def test_version_1_state_is_read(tmp_path):
    checkout = Checkout(tmp_path)
    checkout.folder.mkdir(parents=True)
    state = (
        '{"version": 1, "id": "0123456789abcdef", "root": "/x", "servers": {"local": {"port": 5}}}'
    )
    (checkout.folder / "state.json").write_text(state)
    assert (checkout.id, checkout.server("local")) == ("0123456789abcdef", {"port": 5})

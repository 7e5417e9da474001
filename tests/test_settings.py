import codecs

import pytest
import tomlkit
from hypothesis import given
from hypothesis import strategies as st

from testdb import settings
from testdb.errors import SettingsError
from testdb.project import Project
from testdb.settings.checking import SERVERS

text = st.text(st.characters(codec="utf-8", exclude_characters="\0\x1b"), min_size=1, max_size=12)
word = st.from_regex(r"[a-z_]{1,8}", fullmatch=True)
valid = st.fixed_dictionaries(
    {},
    optional={
        "server": st.sampled_from([*SERVERS, "postgresql+asyncpg://u:p%40@h:1/d?sslmode=require"]),
        "version": st.integers(14, 18),
        "storage": st.sampled_from(["memory", "disk"]),
        "driver": st.sampled_from(["asyncpg", "psycopg2"]),
        **dict.fromkeys(["name", "role", "image", "python", "alembic", "command"], text),
        **dict.fromkeys(["sql", "watch", "before", "after"], st.lists(text, max_size=3)),
        **dict.fromkeys(["extensions", "imports", "metadata"], st.lists(word, max_size=3)),
        "env": st.dictionaries(word, text, max_size=3),
        "drift": st.fixed_dictionaries(
            {"strict": st.booleans(), "ignore": st.lists(text, max_size=2)}
        ),
    },
)


def load(folder, **flags):
    return settings.load(Project.find(folder), flags)


@given(valid, st.booleans())
def test_any_valid_settings_load_unchanged(tmp_path_factory, chosen, in_pyproject):
    folder = tmp_path_factory.mktemp("settings")
    name, content = (
        ("pyproject.toml", {"tool": {"testdb": chosen}})
        if in_pyproject
        else ("testdb.toml", chosen)
    )
    (folder / name).write_text(tomlkit.dumps(content), encoding="utf-8")
    usual = settings.Settings(cache=False, install=False)  # as conftest.py sets them
    assert load(folder) == usual.overlaid(chosen)


def test_flags_beat_variables_which_beat_dotenv_which_beats_the_file(tmp_path, monkeypatch):
    (tmp_path / "testdb.toml").write_text('server="env"\nname="file"\nrole="file"\nimage="file"')
    (tmp_path / ".env").write_text("TESTDB_NAME=dotenv\nTESTDB_ROLE=dotenv")
    monkeypatch.setenv("TESTDB_NAME", "variable")
    monkeypatch.setenv("TESTDB_SERVER", "docker")
    found = load(tmp_path, server="local")
    assert (found.server, found.name, found.role, found.image) == (
        "local",
        "variable",
        "dotenv",
        "file",
    )


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (b"", "utf-16-be"),
    ],
)
def test_files_are_read_as_people_save_them(tmp_path, mark, encoding, newline):
    texts = {
        "pyproject.toml": '[ tool.testdb ] # ours\nversion = "16.2"\nsql = "é.sql"\nstorage = " Disk"\n',
        ".env": "export TESTDB_NAME = 'naïve' # note\nnot a line\nAPP=\"x\nTESTDB_URL=ignored\n",
    }
    for name, content in texts.items():
        (tmp_path / name).write_bytes(mark + content.replace("\n", newline).encode(encoding))
    found = load(tmp_path)
    assert (found.version, found.sql, found.storage, found.name) == (
        16,
        ("é.sql",),
        "disk",
        "naïve",
    )


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("testdb.toml", b"extentions = []", 'Did you mean "extensions"'),
        ("testdb.toml", b"[drift]\nstrikt = true", 'Did you mean "strict"'),
        ("testdb.toml", b"version = 9", 'invalid setting "version"'),
        ("testdb.toml", b"server = 'mysql://u:hunter2@h'", "postgresql:// URL"),
        ("testdb.toml", b"env = {'A B' = 'x'}", "name of a variable"),
        ("testdb.toml", b"postgres = {listen_addresses = '*'}", "private"),
        ("testdb.toml", b"name = ", "not valid TOML"),
        ("testdb.toml", b"\nname = '\xe9'", "Line 2 is not valid UTF-8"),
        ("testdb.toml", b"#" * 11 * 2**20, "too large"),
        (".env", b"TESTDB_SEVER=local", "Did you mean TESTDB_SERVER"),
        (".env", b"A=1\nTESTDB_NAME='open", "line 2"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_mistake_names_the_file_and_the_cause(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(SettingsError, match=message) as caught:
        load(tmp_path)
    assert name in str(caught.value)
    assert "hunter2" not in str(caught.value)


def test_durations():
    assert [settings.seconds(text) for text in (5, "2H", "1h 30m", "0.5s")] == [5, 7200, 5400, 0.5]
    with pytest.raises(SettingsError):
        settings.seconds("-1h")

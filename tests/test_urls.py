from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import make_url

from testdb import urls
from testdb.errors import SettingsError
from testdb.urls import Address

text = st.text(st.characters(codec="utf-8", exclude_characters="\0"), min_size=1, max_size=20)
hosts = st.sampled_from(["localhost", "127.0.0.1", "::1", "/tmp/a b"])


@given(hosts, text, text, text)
def test_any_name_user_and_password_survive_a_url(host, user, password, database):
    address = Address(host, 5544, user, password, database, (("sslmode", "prefer"),))
    assert urls.parse(address.url("psycopg")) == address
    libpq = conninfo_to_dict(address.url())
    assert (libpq["user"], libpq["password"], libpq["dbname"]) == (user, password, database)
    parsed = make_url(address.url("asyncpg"))
    assert (parsed.username, parsed.password) == (user, password)


@pytest.mark.parametrize("password", ["a@b", "a/b", "a#b", "a?b", "a:b", "100%"])
def test_a_password_that_is_not_encoded_is_still_read(password):
    address = urls.parse(f" POSTGRES://me:{password}@db:5/x ")
    assert address == Address("db", 5, "me", password, "x")


def test_each_driver_gets_its_own_spelling_of_options():
    address = urls.parse("postgresql+asyncpg://me@/x?host=/run/pg&port=5&ssl=require")
    assert address.query("psycopg") == {"host": "/run/pg", "port": "5", "sslmode": "require"}
    assert address.query("asyncpg")["ssl"] == "require"
    assert address.query("pg8000") == {"unix_sock": "/run/pg/.s.PGSQL.5"}


@pytest.mark.parametrize("rest", ["db:port/x", "db:99999", "a,b/x"])
def test_a_bad_url_is_refused_without_being_repeated(rest):
    with pytest.raises(SettingsError) as caught:
        urls.parse(f"postgresql://me:hunter2@{rest}")
    assert "hunter2" not in str(caught.value)


@given(st.text(":/@?&=[]%,5a²\n"))
def test_any_text_is_a_url_or_a_clear_error(rest):
    with suppress(SettingsError):
        assert 0 <= urls.parse(f"postgresql://{rest}").port < 65536


@given(st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=80))
def test_a_suffix_always_fits(name):
    assert urls.check_name(urls.with_suffix(name, "_x")).endswith("_x")

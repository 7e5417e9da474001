import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

from testdb.guard import places
from testdb.urls import Address


def place(url, **variables):
    return places.of_libpq(places.split_url(url), variables)[0]


@pytest.mark.parametrize(
    "url",
    [
        "postgresql:///app",
        "postgres://me:p@ss/w?rd@LocalHost/app",
        "postgresql+asyncpg://127.0.0.1:5432/app?application_name=a@b",
        "postgresql://0.0.0.0/app",
        "postgresql://%2Fvar%2Frun%2Fpostgresql/app",
        "postgresql:///?host=/tmp&dbname=app",
        "postgresql://elsewhere.invalid/app?hostaddr=127.0.0.1",
        f"postgresql://{socket.gethostname()}/app",
    ],
)
def test_every_spelling_of_this_machine_is_one_place(url):
    assert place(url).is_same(place("postgresql://localhost:5432/app"))
    assert not place(url).is_same(place("postgresql://localhost:5433/app"))
    assert not place(url).is_same(place("postgresql://localhost/App"))


def test_libpqs_variables_services_and_lists_of_hosts(tmp_path, monkeypatch):
    assert str(place("postgresql:///app", PGHOST="db", PGPORT="1")) == "postgresql://db:1/app"
    (tmp_path / "services").write_text("[dev]\nhost=db\ndbname=app")
    monkeypatch.setenv("PGSERVICEFILE", str(tmp_path / "services"))
    assert str(place("postgresql://?service=dev")) == "postgresql://db:5432/app"
    several = places.of_libpq(places.split_url("postgresql://a:1,[::1]:2/app"), {})
    assert list(map(str, several)) == ["postgresql://a:1/app", "postgresql://[::1]:2/app"]


@given(st.text(min_size=1), st.text(min_size=1), st.sampled_from(["db", "::1", "/run/a b"]))
def test_a_place_keeps_the_name_and_never_the_login(database, password, host):
    found = place(Address(host, 7, "someone", password, database).url())
    assert places.parse(str(found)) == found == ("postgresql", host, "7", database)

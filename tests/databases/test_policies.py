import asyncio

import asyncpg
import pytest

from tests.support.servers import value

SCHEMA = """
DO $$ BEGIN CREATE ROLE app; EXCEPTION WHEN duplicate_object THEN END $$;
CREATE TABLE notes (tenant text);
INSERT INTO notes VALUES ('north'), ('south');
GRANT ALL ON notes TO app;
ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON notes USING (tenant = 'north');
"""
COUNT = "SELECT count(*) FROM notes"


async def count_with_asyncpg(url):
    connection = await asyncpg.connect(url)
    try:
        return await connection.fetchval(COUNT)
    finally:
        await connection.close()


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize("login", ["superuser", "role", "ordinary"])
def test_policies_that_do_not_apply_are_pointed_out_and_the_advice_works(bare, server, login):
    settings = {"role": "owner"} if login == "role" else {"server": server.url()}
    if login == "ordinary":
        settings = {"server": server.add_role("maker", "secret", "CREATEDB CREATEROLE")}
    bare.write(
        "test_it.py",
        f"""
        import os, pytest
        @pytest.mark.parametrize("_", range(2))
        def test_it(testdb, _):
            with testdb.connect() as connection:
                connection.execute(os.environ["SWITCH"])
                assert connection.execute({COUNT!r}).fetchone() == (1,)
                connection.execute("DELETE FROM notes")
        """,
    )
    warning = "row-level security on notes does not apply"
    assert warning in bare.with_sql(SCHEMA, **settings).testdb("up").err
    assert warning in bare.testdb("doctor").out
    assert warning in bare.pytest(env={"SWITCH": "SET ROLE app"}).out
    result = bare.with_sql(SCHEMA, switch_role="app", **settings).testdb("up")
    assert value(result.line, COUNT) == asyncio.run(count_with_asyncpg(result.line)) == 1
    out = bare.pytest(env={"SWITCH": ""}).out
    assert not any(word in result.err + out for word in ("row-level", "swap"))


def test_a_role_that_cannot_be_switched_to_is_an_error(guest):
    assert "cannot switch to" in guest.with_sql(switch_role="nobody").error("up")

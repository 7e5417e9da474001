"""One test on a server that testdb does not have to itself."""

from dataclasses import replace

import psycopg

from benchmarks.cycles import connect_and_work, each, rig
from benchmarks.subjects import Results, Subject, in_turns, timed

_TRIGGERS_AND_SEEDS = """
    CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
    DO $$ BEGIN FOR n IN 0..299 LOOP
        EXECUTE format('CREATE TRIGGER touch AFTER INSERT OR UPDATE OR DELETE ON t%s'
                       ' FOR EACH ROW EXECUTE FUNCTION touch()', n);
    END LOOP;
    FOR n IN 1..20 LOOP
        EXECUTE format('INSERT INTO t%s (name) SELECT generate_series(1, 400)', n);
    END LOOP; END $$
"""


def as_an_ordinary_role(subject: Subject, results: Results) -> None:
    if subject.tables != 300:
        return
    seeded = Subject(subject.root.with_name("seeded"), 300)
    seeded.write("more.sql", _TRIGGERS_AND_SEEDS)
    seeded.write("testdb.toml", 'server = "local"\nsql = ["schema.sql", "more.sql"]')
    with rig(seeded) as superuser:
        # Both log in alike. SCRAM would add more to each connection than the rest of it takes.
        superuser.admin.execute("SET password_encryption = md5")
        superuser.admin.execute("CREATE ROLE ordinary LOGIN CREATEDB PASSWORD 'only-for-tests'")
        url = replace(superuser.address, user="ordinary", password="only-for-tests").url()
        with rig(seeded, url) as ordinary:
            ours, theirs = in_turns(3, each(50, ordinary.restored), each(50, superuser.restored))
    what = "one test as an ordinary role, with triggers and 8,000 seed rows"
    results.within(what, ours, "as a superuser", theirs, 3)
    seeded.run("testdb down")


def beside_a_writer(subject: Subject, results: Results) -> None:
    """The neighbour writes between the test and its restore, and its own time is left out."""
    with rig(subject) as it:
        it.clone()
        with psycopg.connect(it.address.at("peer").url(), autocommit=True) as neighbour:

            def one(rows: int) -> float:
                seconds = timed(lambda: connect_and_work(it.address.url()))
                neighbour.execute(
                    "INSERT INTO t2 (name) SELECT md5(random()::text) FROM generate_series(1, %s)",
                    [rows],
                )
                seconds += timed(it.restore)
                neighbour.execute("DELETE FROM t2")
                it.restorer.restore()
                return seconds

            busy, quiet = in_turns(25, lambda: one(6400), lambda: one(0))
        it.drop()
    results.within("one test while another worker writes 2 MB", busy, "on a quiet server", quiet, 2)

"""A module for projects under test, which connects by every route that there is."""

ROUTES = """
import asyncio, os, subprocess, sys
import asyncpg, pg8000.dbapi, pg8000.native, psycopg, psycopg2, psycopg2.pool
import sqlalchemy as sa
from sqlalchemy.ext.asyncio import create_async_engine

def travel(url, mark):
    parts = sa.make_url(url)
    login = dict(host=parts.host, port=parts.port, user=parts.username, password=parts.password)

    def through(name, engine):
        with engine.begin() as connection:
            connection.exec_driver_sql(mark(name))

    def raw(name, connection):
        connection.cursor().execute(mark(name))
        connection.commit()

    for driver in ("psycopg", "psycopg2", "pg8000"):
        through(driver, sa.create_engine(parts.set(drivername=f"postgresql+{driver}")))
    nowhere = "postgresql+psycopg2://"
    through("tls", sa.create_engine(url + "?sslmode=verify-full", connect_args={"sslrootcert": "/none"}))
    through("arguments", sa.create_engine(nowhere, connect_args={**login, "dbname": parts.database}))
    through("creator", sa.create_engine(nowhere, creator=lambda: psycopg2.connect(url)))
    through("pool", sa.create_engine(nowhere, pool=sa.pool.QueuePool(lambda: psycopg2.connect(url))))
    through("config", sa.engine_from_config({"sqlalchemy.url": url}))
    engine = sa.create_engine(nowhere)
    sa.event.listen(engine, "do_connect", lambda d, r, a, p: p.update(login, dbname=parts.database))
    through("listener", engine)
    raw("raw psycopg", psycopg.connect(url))
    raw("raw class", psycopg.Connection.connect(hostaddr="127.0.0.1", dbname=parts.database, **login))
    raw("raw psycopg2", psycopg2.pool.SimpleConnectionPool(1, 1, url).getconn())
    raw("raw pg8000", pg8000.dbapi.connect(database=parts.database, **login))
    pg8000.native.Connection(database=parts.database, **login).run(mark("native"))

    async def main():
        engines = {d: create_async_engine(parts.set(drivername=f"postgresql+{d}")) for d in ("asyncpg", "psycopg")}
        own = {"async_creator": lambda: asyncpg.connect(url)} if "async_creator" in create_async_engine.__doc__ else {}
        engines["creator"] = create_async_engine("postgresql+asyncpg://", **own) if own else engines["asyncpg"]
        for name, engine in engines.items():
            async with engine.begin() as connection:
                await connection.exec_driver_sql(mark(f"async {name}"))
            await engine.dispose()
        async with asyncpg.create_pool(url, min_size=1) as pool:
            await pool.execute(mark("asyncpg pool"))
        async with await psycopg.AsyncConnection.connect(url) as connection:
            await connection.execute(mark("async raw"))

    asyncio.run(main())
    child = f"import psycopg2; c = psycopg2.connect({url!r}); c.cursor().execute({mark('child')!r}); c.commit()"
    subprocess.run([sys.executable, "-c", child], check=True, env={})
"""

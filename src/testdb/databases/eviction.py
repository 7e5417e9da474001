"""Getting everyone out of a database, so that it can be copied, renamed or dropped."""

from collections.abc import Callable
from contextlib import suppress

import psycopg
from psycopg import sql

from testdb import clock, threads
from testdb.databases.admin import AdminConnection, StatementError
from testdb.errors import ServerError
from testdb.progress import log, plural
from testdb.servers.connecting import connect_for_maintenance, connect_to

_SESSIONS = """
    SELECT pid, usename, application_name FROM pg_stat_activity
    WHERE datid = %s AND usename IS NOT NULL
"""
_TERMINATE = """
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datid = %s AND usename IS NOT NULL
"""
_IN_USE, _FORBIDDEN = "55006", "42501"


def sessions_in(admin: AdminConnection, oid: int) -> list[str]:
    return [
        f"{application or 'a client'} (user {user}, session {pid})"
        for pid, user, application in admin.rows(_SESSIONS, [oid])
    ]


def alone(
    admin: AdminConnection, name: str, oid: int, action: Callable[[], object], quiet: bool
) -> None:
    """Disconnect the database's sessions and run `action`, which needs it to have none."""
    for attempts_left in (2, 1, 0):
        sessions = sessions_in(admin, oid)
        if sessions and not quiet:
            who = ", ".join(sessions[:5])
            log.warning(
                'disconnecting %s from "%s": %s', plural(len(sessions), "session"), name, who
            )
        try:
            _roll_back_prepared(admin, name)
            if sessions:
                _disconnect(admin, oid)
            _while_guarding(admin, oid, action)
            return
        except StatementError as error:
            if error.sqlstate != _IN_USE and not (error.sqlstate == _FORBIDDEN and sessions):
                raise
            if not attempts_left or error.sqlstate == _FORBIDDEN:
                raise ServerError(
                    f'the database "{name}" is in use',
                    *(sessions or error.details[:-1]),
                    f'"{admin.endpoint.address.user}" cannot end that. Close it, and try again.',
                ) from None


def _disconnect(admin: AdminConnection, oid: int) -> None:
    """Waits here, in short steps, since the server itself would wait in steps of 100 ms."""
    for _ in clock.attempts(0.25, 0.001):
        if not admin.rows(_TERMINATE, [oid]):
            return


def _while_guarding(admin: AdminConnection, oid: int, action: Callable[[], object]) -> None:
    """The action's lock keeps newcomers out. A pool that slipped in before it is sent away."""
    done = threads.Event()

    def guard() -> None:
        if done.wait(0.15):
            return
        with (
            suppress(psycopg.Error, ServerError),
            connect_for_maintenance(admin.endpoint, 0) as own,
        ):
            while not done.is_set:
                own.execute(_TERMINATE, [oid])
                done.wait(0.1)

    guarding = threads.start(guard)
    try:
        action()
    finally:
        done.set()
        guarding.done.wait()


def _roll_back_prepared(admin: AdminConnection, name: str) -> None:
    """A prepared transaction has no session to end, and only ends from inside its database."""
    for (gid,) in admin.rows("SELECT gid FROM pg_prepared_xacts WHERE database = %s", [name]):
        log.warning('rolling back the prepared transaction "%s" in "%s"', gid, name)
        with suppress(psycopg.Error), connect_to(admin.endpoint, name) as connection:
            connection.execute(sql.SQL("ROLLBACK PREPARED {}").format(gid))

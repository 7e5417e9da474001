"""Opening a connection, waiting for a server that is starting, and saying why it failed."""

import os
import re
import socket
from typing import Any

import psycopg

from testdb import clock
from testdb.errors import ServerError, redact
from testdb.progress import log
from testdb.servers.base import Endpoint
from testdb.urls import Address

Connection = psycopg.Connection[tuple[Any, ...]]

_STARTING = re.compile(r"starting up|not yet accepting|in recovery mode|shutting down")
_NO_ENTRY = re.compile(r"does not exist|no such database|permission denied for|no pg_hba|not cur")
# libpq may only notice a closed port as it begins to negotiate.
_NOT_LISTENING = re.compile(r"closed the connection|reset by peer|negotiation packet|EOF detected")
_PATIENCE_ONCE_STARTING = 60
_CLIENTS = """
    SELECT DISTINCT format('%s in "%s"', coalesce(nullif(application_name, ''), usename), datname)
    FROM pg_stat_activity WHERE backend_type = 'client backend'
    AND (application_name, datname) <> (current_setting('application_name'), current_database())
"""


class UnreachableError(ServerError):
    """Nothing answers at the server's address."""


class InUseError(ServerError):
    """The server would have to be restarted under its clients."""


def connect(address: Address, **extra: Any) -> Connection:
    """An autocommit connection that says who opened it. Raises psycopg's own errors."""
    defaults: dict[str, Any] = {
        "application_name": f"testdb pid {os.getpid()} on {socket.gethostname()}",
        "connect_timeout": 5,
        "client_encoding": "utf8",
    }
    parameters = defaults | address.libpq() | extra
    return psycopg.connect(**parameters, autocommit=True, prepare_threshold=None)


def connect_to(endpoint: Endpoint, database: str) -> Connection:
    """Like `connect`. On a private server, the user's PGSSLMODE and its like do not apply."""
    address = endpoint.address.at(database)
    if not endpoint.private:
        return connect(address)
    own = {"hostaddr": address.host, "sslmode": "disable", "gssencmode": "disable", "options": ""}
    return connect(address, **own, channel_binding="disable", target_session_attrs="any")


def connect_for_maintenance(endpoint: Endpoint, wait: float) -> Connection:
    """Connect to `postgres` if possible: advisory locks only meet within one database."""
    address = endpoint.address
    databases = list(dict.fromkeys(["postgres", address.database or address.user]))
    started, told = clock.now(), False
    while True:
        try:
            return connect_to(endpoint, databases[0])
        except psycopg.Error as error:
            if _NO_ENTRY.search(str(error)) and databases[1:]:
                databases.pop(0)
                continue
            failure = explain(error, address)
            starting = bool(wait and _STARTING.search(str(error)))
            passing = isinstance(failure, UnreachableError) or _is_full(str(error))
            limit = max(wait, _PATIENCE_ONCE_STARTING) if starting else wait if passing else 0
            if clock.now() - started >= limit:
                raise failure from None
        if not told and clock.now() - started > 1:
            log.info("waiting up to %.0f s for the server at %s", limit, address.place)
            told = True
        clock.sleep(0.1)


def _is_full(message: str) -> bool:
    return bool(re.search(r"too many (clients|connections)|connection slots", message))


def explain(error: psycopg.Error, address: Address) -> ServerError:
    """Turn a failure to connect into advice."""
    text = redact(str(error), address.password).strip()
    cause = re.sub(r"^.*(FATAL:|failed:)\s*", "", text.splitlines()[0] if text else "no answer")
    if isinstance(error, psycopg.ProgrammingError):
        return ServerError("the server's URL is not usable", cause, "Correct the URL's options.")
    summary = f'cannot log in to {address.place} as "{address.user}"'
    if "password" in text:
        return ServerError(
            summary,
            f"The password is wrong or missing: {cause}",
            "Correct it in the server's settings. In a URL, %-encode special characters.",
        )
    if _is_full(text):
        return ServerError(
            summary,
            f"The server has too many connections: {cause}",
            "Close some, use fewer workers, or raise max_connections.",
        )
    passing = _STARTING.search(text) or _NOT_LISTENING.search(text)
    if re.search(r"FATAL|SSL|certificate", text) and not passing:
        return ServerError(summary, cause, "Check the user, the database and the TLS options.")
    return UnreachableError(
        f"cannot reach the server at {address.place}",
        cause,
        "Check that it is running, and the host and port. TESTDB_WAIT=60 waits longer for it.",
        "Or let testdb start its own server: testdb --server local up",
    )


def answers(endpoint: Endpoint) -> bool:
    """Whether a real query gets through. Raises if the server is up and turns us away."""
    try:
        with connect_to(endpoint, "postgres") as connection:
            connection.execute("SELECT 1")
    except psycopg.OperationalError as error:
        failure = explain(error, endpoint.address)
        if isinstance(failure, UnreachableError):
            return False
        raise failure from None
    return True


def protect_clients(endpoint: Endpoint, change: str) -> None:
    """Refuse to restart a server that anyone is connected to. An idle session counts, since a
    test runner that only has the variables shows in no other way.
    """
    if not answers(endpoint):
        return
    with connect_to(endpoint, "postgres") as connection:
        for _ in clock.attempts(1, 0.05):  # a client that has just left is listed a moment longer
            clients = [name for (name,) in connection.execute(_CLIENTS)]
            if not clients:
                return
    raise InUseError(
        f"the server is in use, and cannot be restarted now that its {change} changed",
        f"Connected: {', '.join(clients[:5])}.",
        "Wait for the tests to end and close other sessions, or undo the change.",
        "Or stop the server anyway: testdb down --force",
    )

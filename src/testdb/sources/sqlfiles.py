"""Runs SQL files: plain ones, those of migration tools, and pg_dump's."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path

import psycopg
from psycopg.pq import TransactionStatus

from testdb import files
from testdb.errors import SettingsError
from testdb.guard.statements import OutOfBoundsError
from testdb.runner.protocol import Failure
from testdb.servers.connecting import Connection
from testdb.sources.fingerprint import matches
from testdb.sources.sqlsplit import SplitError, Statement, split

_DIRECTION = re.compile(r"--\s*(?:migrate:|\+goose\s+|\+migrate\s+)(up|down)\b", re.IGNORECASE)
_NO_TRANSACTION = re.compile(
    r"--.*(transaction:false|no[ _-]?transaction|txmode none"
    r"|transactional: false|PostgreSQL database dump)",
    re.IGNORECASE,
)
_UNDOES = re.compile(r"(^|\.)down\.sql$|^U\d[\d._]*__|\.(rollback|undo)\.", re.IGNORECASE)
_NEEDS_AUTOCOMMIT = re.compile(
    r"(?is)BEGIN\b|START\b|VACUUM\b|CALL\b|REINDEX\b|CLUSTER\b|DISCARD\b|DO\b.*\bCOMMIT\s*;"
    r"|(CREATE|DROP|ALTER)\b[^'$]*\bCONCURRENTLY\b"
)
_HARMLESS = re.compile(r"\\((un)?restrict|echo|timing|pset|set\s+(ON_ERROR_STOP|QUIET|ECHO))\b")


class SqlError(Exception):
    def __init__(self, failure: Failure) -> None:
        self.failure = failure


def find(root: Path, patterns: Iterable[str], setting: str) -> list[Path]:
    """Each pattern's files in natural order (2 before 10), without down migrations."""
    found: list[Path] = []
    for pattern in patterns:
        paths = matches(root, pattern)
        if not (root / pattern).is_file():
            scripts = [p for p in paths if p.suffix.lower() == ".sql" or pattern.endswith(p.suffix)]
            paths = [p for p in scripts if p.suffix and not _undoes(p)]
        if not paths:
            raise SettingsError(
                f'"{pattern}" in `{setting}` matches no SQL file',
                f"Patterns start at {root}. Correct the setting.",
            )
        found += sorted(paths, key=_natural)
    return list(dict.fromkeys(found))


def _undoes(path: Path) -> bool:
    """`1_count_down.sql` only counts as a down migration beside a `1_count_up.sql`."""
    twin = re.sub(r"(?<=[_-])down(?=\.sql$)", "up", path.name)
    return bool(_UNDOES.search(path.name)) or (twin != path.name and path.with_name(twin).exists())


def _natural(path: Path) -> list[list[tuple[int, str]]]:
    """V1__a sorts before V1.1__b, and Flyway's repeatable R__ files come last."""
    key = []
    for part in path.parts:
        pieces = re.split(r"([0-9]+)", re.sub(r"^R__", "\uffff", part).replace("__", " ").lower())
        key.append([(int(p), "") if n % 2 else (0, p) for n, p in enumerate(pieces)])
    return key


def run(connection: Connection, path: Path, confine: Callable[[str], str]) -> None:
    """Run a file in a transaction, left only for statements that cannot be in one."""
    transactional = True
    statement = Statement("", 1)
    try:
        for statement in _upward(split(files.read_lines(path))):
            if statement.text.startswith("--"):
                transactional &= not _NO_TRANSACTION.match(statement.text)
            elif statement.text.startswith("\\"):
                if not _HARMLESS.match(statement.text):
                    word = statement.text.split()[0]
                    raise OutOfBoundsError(f"{word}, a psql command. Run psql through `command`")
            else:
                _execute(connection, statement, confine(statement.text), transactional)
        if connection.info.transaction_status != TransactionStatus.IDLE:
            connection.execute("COMMIT")
    except SplitError as error:
        raise SqlError(Failure(message=str(error), file=str(path), line=error.line)) from None
    except OutOfBoundsError as error:
        message = "\n".join([f"Refused {error}.", *error.args[1:]])
        failure = Failure(message=message, file=str(path), line=statement.line)
        raise SqlError(failure) from None
    except psycopg.Error as error:
        offset = int(error.diag.statement_position or 1) - 1
        line = statement.line + statement.text.count("\n", 0, offset)
        sqlstate = error.sqlstate or ""
        failure = Failure("", str(error), sqlstate, statement.text, file=str(path), line=line)
        raise SqlError(failure) from None


def _upward(statements: Iterator[Statement]) -> Iterator[Statement]:
    up = True
    for statement in statements:
        if marker := _DIRECTION.match(statement.text):
            up = marker[1].lower() == "up"
        if up:
            yield statement


def _execute(connection: Connection, statement: Statement, text: str, transactional: bool) -> None:
    if "\0" in text:
        raise OutOfBoundsError("a NUL character, which SQL cannot hold")
    if re.match(r"(?i)SET\s+transaction_timeout\b", text):
        return  # pg_dump 17 writes it, and older servers do not know it
    idle = connection.info.transaction_status == TransactionStatus.IDLE
    if _NEEDS_AUTOCOMMIT.match(text):  # or begins a transaction of the file's own
        if not idle:
            connection.execute("COMMIT")
    elif transactional and idle and not re.match(r"(?i)(COMMIT|END)\b", text):
        connection.execute("BEGIN")
    if statement.rows is None:
        connection.execute(text.encode())
    else:
        with connection.cursor().copy(text.encode()) as copy:
            while chunk := "".join(islice(statement.rows, 1000)):
                copy.write(chunk)
    if re.match(r"(?is)ALTER\s+TYPE\b.*\bADD\s+VALUE\b", text) and transactional:
        connection.execute("COMMIT")  # the new value cannot be used until then

"""Runs SQL files: plain ones, those of migration tools, and pg_dump's."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import psycopg
from psycopg.pq import TransactionStatus

from testdb import files
from testdb.guard.statements import OutOfBoundsError
from testdb.runner.hazards import Observer, session
from testdb.runner.protocol import Failure
from testdb.servers.connecting import Connection
from testdb.sources.sql import directions, dumps, flyway
from testdb.sql.code import Code
from testdb.sql.commands import needs_autocommit
from testdb.sql.scripts import SplitError, Statement, split

_BY_PG_DUMP = re.compile(r"--.*(PostgreSQL database( cluster)? dump|Dumped by pg_dump)")
_NO_TRANSACTION = re.compile(
    r"(?i)--.*(transaction:false|no[ _-]?transaction|txmode none|transactional: false|disable-tx)"
)
_HARMLESS = re.compile(
    r"\\((un)?restrict|q?echo|warn|timing|pset|[atx]|encoding\s+(?i:utf-?8|sql_ascii)"
    r"|(un)?set\s+(ON_ERROR_\w+|QUIET|ECHO|VERBOSITY))\b"
)
_INCLUDES = ("\\i", "\\include")
_INCLUDES_RELATIVE = ("\\ir", "\\include_relative")


class SqlError(Exception):
    def __init__(self, failure: Failure) -> None:
        self.failure = failure


@dataclass
class Scripts:
    """Files that run one after another, into one database."""

    root: Path
    confine: Callable[[str], str]
    variables: Mapping[str, str]
    is_dump: bool  # as opposed to migrations
    observer: Observer | None = None
    included: list[Path] = field(default_factory=list)  # looked for by \i and \ir
    variables_read: set[str] = field(default_factory=set)
    absent_roles: set[str] = field(default_factory=set)  # whose ownership and grants were left out
    header: dumps.Header = field(default_factory=dumps.Header)

    def run(self, connection: Connection, path: Path) -> None:
        """Run a file in one transaction, except for statements that cannot be in one. If the file
        has a BEGIN, it runs exactly as written from there on.
        """
        _File(self, connection, [path]).run()


class _File:
    def __init__(self, scripts: Scripts, connection: Connection, stack: list[Path]) -> None:
        self._scripts, self._connection, self._stack = scripts, connection, stack
        self._path = stack[-1]
        self._transactional, self._by_pg_dump = True, False
        self._has_begun = False  # the file has a BEGIN, so only it may end a transaction

    def run(self) -> None:
        statement, file = Statement("", 1, Code([])), str(self._path)
        script = split(files.read_lines(self._path), self._has_standard_strings)
        try:
            for statement in directions.upward(script):
                if statement.text.startswith("--"):
                    self._by_pg_dump |= bool(_BY_PG_DUMP.match(statement.text))
                    if self._by_pg_dump or _NO_TRANSACTION.match(statement.text):
                        self._transactional = False
                elif statement.text.startswith("\\"):
                    self._psql_command(statement.text)
                elif not self._scripts.header.skips(statement.code):
                    self._statement(statement)
            if len(self._stack) == 1:
                self._commit()
        except SplitError as error:
            raise SqlError(Failure(message=str(error), file=file, line=error.line)) from None
        except OutOfBoundsError as error:
            message = "\n".join([f"Refused {error}.", *error.args[1:]])
            failure = Failure(message=message, file=file, line=statement.line, explained=True)
            raise SqlError(failure) from None
        except psycopg.Error as error:
            offset = int(error.diag.statement_position or 1) - 1
            line = statement.line + statement.text.count("\n", 0, offset)
            failure = Failure(
                "", str(error), error.sqlstate or "", statement.text, file=file, line=line
            )
            raise SqlError(failure) from None

    def _psql_command(self, text: str) -> None:
        word, _, arguments = " ".join(text.split()).partition(" ")
        if word in ("\\c", "\\connect"):
            self._scripts.header.connect(arguments)
            self._commit()
            self._connection.execute("SET SESSION AUTHORIZATION DEFAULT; RESET ALL")
        elif word in _INCLUDES + _INCLUDES_RELATIVE:
            self._include(arguments.rstrip(";").strip("'"), word in _INCLUDES_RELATIVE)
        elif not _HARMLESS.match(text):
            script = os.path.relpath(self._stack[0], self._scripts.root)
            raise OutOfBoundsError(
                f"{word}, a psql command",
                f'Have psql run the file: command = "psql -v ON_ERROR_STOP=1 -f {script}"',
            )

    def _include(self, name: str, relative: bool) -> None:
        """psql's plain `\\i` starts from wherever it is run, which may be the file's own folder."""
        folders = [self._path.parent] if relative else [self._scripts.root, self._stack[0].parent]
        for path in ((folder / name).resolve() for folder in folders):
            self._scripts.included.append(path)
            if path in (each.resolve() for each in self._stack):
                raise OutOfBoundsError(f"to include {name} inside itself", "Take that line out.")
            if path.is_file():
                inner = _File(self._scripts, self._connection, [*self._stack, path])
                inner._transactional, inner._has_begun = self._transactional, self._has_begun
                inner.run()
                return
        raise OutOfBoundsError(f"to include {name}, which does not exist", "Correct its path.")

    def _statement(self, statement: Statement) -> None:
        value_of = partial(self._placeholder, statement.line)
        text = self._scripts.confine(flyway.fill(self._path, statement.text, value_of))
        if "\0" in text:
            raise OutOfBoundsError("a NUL character, which SQL cannot hold", "Take it out.")
        code = statement.code
        if code.match("SET TRANSACTION_TIMEOUT"):
            return  # pg_dump 17 writes it, and older servers do not know it
        if self._has_begun and not self._idle:
            pass  # it is inside the file's own transaction
        elif needs_autocommit(code) or code.match("REINDEX"):  # which a partitioned table needs
            self._commit()
        elif self._transactional and self._idle and not code.match("COMMIT|END"):
            self._connection.execute("BEGIN")
        if self._scripts.observer:
            self._observe(self._scripts.observer, statement, text)
        else:
            self._execute(statement, text)
        if code.match("BEGIN|START"):
            self._transactional, self._has_begun = False, True
        if code.match("ALTER TYPE ... ADD VALUE") and self._transactional:
            self._commit()  # the new value cannot be used until then

    def _observe(self, observer: Observer, statement: Statement, text: str) -> None:
        place = {"file": str(self._path), "line": statement.line}
        observer.before(session.through(self._connection), statement.text, place, self._idle)
        try:
            self._execute(statement, text)
        except psycopg.Error:
            observer.failed()
            raise
        observer.after()

    def _execute(self, statement: Statement, text: str) -> None:
        is_dump = self._scripts.is_dump or self._by_pg_dump
        if statement.rows is not None:
            with self._connection.cursor().copy(text.encode()) as copy:
                for rows in statement.rows:
                    copy.write(rows)
        elif is_dump and dumps.may_fail(statement.code, self._by_pg_dump):
            try:
                with self._connection.transaction():
                    self._connection.execute(text.encode())
            except psycopg.Error as error:
                if not dumps.passes_over(statement.code, error, self._scripts.absent_roles):
                    raise
        else:
            self._connection.execute(text.encode())

    def _placeholder(self, line: int, name: str) -> str:
        info = self._connection.info
        built_in = {"defaultSchema": "public", "user": info.user, "database": info.dbname}
        prefix, _, key = name.partition(":")
        if prefix == "flyway" and key in built_in:
            return built_in[key]
        variable = "FLYWAY_PLACEHOLDERS_" + re.sub(r"\W", "_", name).upper()
        self._scripts.variables_read.add(variable)
        if variable not in self._scripts.variables:
            message, file = f"The placeholder ${{{name}}} has no value.", str(self._path)
            raise SqlError(Failure(message=message, file=file, line=line, unset={variable: ""}))
        return self._scripts.variables[variable]

    def _has_standard_strings(self) -> bool:
        return self._connection.pgconn.parameter_status(b"standard_conforming_strings") != b"off"

    @property
    def _idle(self) -> bool:
        return self._connection.info.transaction_status == TransactionStatus.IDLE

    def _commit(self) -> None:
        if not self._idle:
            self._connection.execute("COMMIT")

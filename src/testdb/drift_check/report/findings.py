"""One difference that a drift check found."""

from dataclasses import dataclass
from enum import StrEnum
from fnmatch import fnmatchcase


class Severity(StrEnum):
    DRIFT = "drift"
    NOTE = "note"
    ACCEPTED = "accepted"


class Check(StrEnum):
    """Which part of `testdb drift` found it."""

    MODELS = "models"
    AGAINST = "against"
    ALEMBIC = "alembic"
    HISTORY = "history"
    ROUNDTRIP = "roundtrip"
    BASE = "base"
    HAZARDS = "hazards"


DRIFT, NOTE, ACCEPTED = Severity.DRIFT, Severity.NOTE, Severity.ACCEPTED


@dataclass(frozen=True)
class Finding:
    """`expected` is the models' side (or `--against`'s), and `actual` the migrations'."""

    check: Check
    severity: Severity
    kind: str  # table, column, constraint, index, enum, ..., or revision
    name: str
    message: str
    schema: str = ""
    table: str = ""
    attribute: str = ""
    expected: str | None = None
    actual: str | None = None
    advice: str = ""
    revision: str = ""
    file: str = ""  # relative to the project
    line: int = 0
    hazard: str = ""  # blocks, rewrites, fails_on_rows, loses_data or breaks_running_code
    statement: str = ""
    lock: str = ""
    database: str = ""  # its name, in a project with several

    @property
    def path(self) -> str:
        """Its name with the table's, and with the schema's unless that is public."""
        schema = "" if self.schema == "public" or self.kind == "schema" else self.schema
        table = "" if self.kind in ("table", "view") else self.table
        return ".".join(filter(None, (schema, table, self.name)))

    @property
    def id(self) -> str:
        return f"{self.kind}:{self.path}"

    def matches(self, pattern: str) -> bool:
        """Whether an `ignore` pattern covers it, or the table or schema that it is in."""
        full = ".".join(filter(None, (self.schema, self.table)))
        names = [self.id, f"{self.kind}:{self.name}", f"{self.kind}:{self.schema}.{self.path}"]
        names += [f"table:{self.table}", f"table:{full}"] if self.table else []
        names += [f"schema:{self.schema}"] if self.schema else []
        if ":" not in pattern:
            names = [name.partition(":")[2] for name in names]
        return any(name == pattern or fnmatchcase(name, pattern) for name in names)

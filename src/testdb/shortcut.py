"""What the last full run found, for `env` and for listing tests, with no driver or server code.

It leaves its answer along with all that the answer rested on. For `env`, any doubt means the full
run. Listing tests connects to nothing, so there the settings being the same is enough.
"""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from testdb.errors import TestdbError
from testdb.project import Project
from testdb.runner import digests
from testdb.servers import wire
from testdb.sources.fingerprint import Inputs, Manifest
from testdb.sources.interpreter import Interpreter, find_python
from testdb.state import Checkout
from testdb.urls import Address

_SETTINGS_FILES = (
    "testdb.toml",
    "pyproject.toml",
    ".env",
    "pytest.ini",
    "pytest.toml",
    "tox.ini",
    "setup.cfg",
)
_CHOOSES = re.compile("TESTDB_.*|DJANGO_SETTINGS_MODULE")


@dataclass(frozen=True)
class Answer:
    """All that the variables are made from."""

    address: Address
    driver: str
    table: Mapping[str, str]
    warning: str  # that the project's settings ignore them


@dataclass(frozen=True)
class Outline:
    """What it takes to import a project's tests safely."""

    driver: str = "plain"
    own: list[str] = field(default_factory=list)  # its own databases
    left_alone: list[str] = field(default_factory=list)
    django: bool = False
    folder: str = ""

    @classmethod
    def recall(cls, root: Path) -> "Outline | None":
        known = Checkout(root).cached("outline", [settings_key(root, None), _scheme()])
        return cls(**known) if known else None

    def remember(self, root: Path) -> None:
        if Outline.recall(root) != self:
            Checkout(root).cache("outline", [settings_key(root, None), _scheme()], asdict(self))


def _proof_query(oids: list[int]) -> str:
    """Sums up the databases, so that a dropped or replaced one shows, or a restart."""
    return f"""
        SELECT md5(string_agg(concat(oid, datname, datconnlimit), ',' ORDER BY oid)
                   || pg_postmaster_start_time())
        FROM pg_database WHERE oid IN ({", ".join(str(int(oid)) for oid in oids)})
    """


def settings_key(root: Path, server: str | None) -> list[Any]:
    own = {k: v for k, v in os.environ.items() if _CHOOSES.fullmatch(k) and "_URL" not in k}
    return [server, own, [digests.of_file(root / name) for name in _SETTINGS_FILES]]


def _scheme() -> str:
    return os.environ.get("DATABASE_URL", "").partition("://")[0].partition("+")[2]


def remember(
    key: list[Any],
    answer: Answer,
    inputs: Inputs,
    manifest: Manifest,
    python: tuple[Path, str | None],
    proof: tuple[Address, list[int]],
) -> None:
    """`python` is what chose the interpreter; `proof`, whom to ask about which databases."""
    admin, oids = proof
    value = {
        "answer": asdict(answer),
        "scheme": _scheme(),
        "manifest": manifest,
        "facts": inputs.facts,
        "fixed": inputs.fixed,
        "python": [str(python[0]), python[1], str(inputs.interpreter.program)],
        "proof": [asdict(admin), oids, wire.first_value(admin, _proof_query(oids))],
    }
    Checkout(inputs.root).cache("env", key, value)


def recall(start: Path, server: str | None) -> Answer | None:
    with suppress(TestdbError, LookupError, OSError, TypeError, ValueError):
        root = Project.find(start).root
        checkout = Checkout(root)
        known = checkout.cached("env", settings_key(root, server))
        if not known or checkout.read().get("chosen") != "local":
            return None
        if _scheme() not in (known["scheme"], known["answer"]["driver"]):
            return None
        folder, setting, program = known["python"]
        if find_python(root, Path(folder), setting) != Path(program):
            return None
        python = Interpreter.inspect(Path(program), checkout)
        if not Inputs(root, python, known["facts"], known["fixed"]).match(known["manifest"]):
            return None
        admin, oids, expected = known["proof"]
        if not expected or wire.first_value(Address(**admin), _proof_query(oids)) != expected:
            return None
        answer = Answer(**known["answer"])
        return replace(answer, address=Address(**known["answer"]["address"]))
    return None

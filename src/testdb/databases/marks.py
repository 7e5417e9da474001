"""testdb's record on a database, kept as its comment. No mark, no drop."""

import base64
import hashlib
import json
import re
import secrets
import zlib
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from enum import StrEnum

VERSION = 3
_OF_FURTHER = 4  # so that an earlier testdb leaves a further database alone
_AFTER_VERSION_1 = (
    "own_databases",
    "bypassed_policies",
    "is_empty",
    "replaces",
    "seconds",
    "in_stages",
    "roles",
)
_PREFIX = "testdb:"
_RESERVED = re.compile(r"(testdb_tmp_([0-9a-f]{12})_([0-9a-f]{16})_[0-9a-f]{8})_([0-9a-f]{8})")


class Kind(StrEnum):
    TEMPLATE = "template"
    CHECKPOINT = "checkpoint"  # some steps of the history, to build templates on
    SNAPSHOT = "snapshot"
    MAIN = "main"
    CLONE = "clone"  # one that a person asked for
    KEPT = "kept"  # a failed test's data
    RUN = "run"  # lives as long as a test run
    SCRATCH = "scratch"  # not yet named, or about to be dropped


@dataclass(frozen=True)
class Mark:
    kind: Kind
    project: str
    checkout: str = ""
    template: str = ""  # the template that it descends from
    build: str = ""  # which build of that template
    snapshot: str = ""  # its name as a snapshot, or the snapshot that it was copied from
    owner: str = ""  # the lock of the process that it lives and dies with
    used: float = 0  # by the server's clock, like `expires`
    expires: float | None = None
    # What a template relies on outside itself: roles by oid, and for unlogged rows, no crash.
    relies_on: dict[str, str] = field(default_factory=dict)
    # From version 2, on templates only: the development databases, under their stored name,
    own_databases: dict[str, bool] | None = None
    # the tables whose row-level security does not apply to tests,
    bypassed_policies: list[str] = field(default_factory=list)
    # whether it has no table,
    is_empty: bool = False
    # and the lineage of the version 1 template that it was built in place of.
    replaces: dict[str, str] = field(default_factory=dict)
    # From version 3, also on checkpoints: how long it would take to build from nothing,
    seconds: float = 0
    # whether it was built on a checkpoint, or in several runs,
    in_stages: bool = False
    # and the roles that its build created or used, each with whether it is a build's to change.
    roles: dict[str, bool] = field(default_factory=dict)
    # In version 4, on a further database: its name in the set, and the database that it goes with.
    further: str = ""
    goes_with: str = ""


def encode(mark: Mark, name: str, oid: int, manifest: dict[str, str] | None = None) -> str:
    """The name and oid keep a mark from counting on someone's dumped or renamed copy."""
    content = {"version": VERSION, "name": name, "oid": oid, **asdict(mark)}
    if mark.further:
        content["version"] = _OF_FURTHER
    else:
        del content["further"], content["goes_with"]
    if mark.own_databases is None and mark.kind != Kind.CHECKPOINT and not mark.further:
        content["version"] = 1  # so that an earlier testdb on the same server can read it
        content = {key: value for key, value in content.items() if key not in _AFTER_VERSION_1}
    line = _PREFIX + json.dumps(content)
    if manifest is None:
        return line
    return f"{line}\n{base64.b64encode(zlib.compress(json.dumps(manifest).encode())).decode()}"


def decode(comment: str | None, name: str, oid: int) -> Mark | None:
    """None for a database that is not testdb's, or whose mark is of a newer format."""
    reserved = _RESERVED.fullmatch(name)
    if reserved and reserved[4] == _checksum(reserved[1]):
        return Mark(Kind.SCRATCH, project=reserved[2], owner=reserved[3])
    if not comment or not comment.startswith(_PREFIX):
        return None
    with suppress(ValueError, TypeError, KeyError):
        content = json.loads(comment.partition("\n")[0].removeprefix(_PREFIX))
        is_known = content["version"] in (
            [_OF_FURTHER] if "further" in content else [1, 2, VERSION]
        )
        if is_known and (content["name"], content["oid"]) == (name, oid):
            content["kind"] = Kind(content["kind"])
            return Mark(**{f.name: content[f.name] for f in fields(Mark) if f.name in content})
    return None


def manifest_in(comment: str) -> dict[str, str]:
    with suppress(ValueError, zlib.error):
        return dict(json.loads(zlib.decompress(base64.b64decode(comment.partition("\n")[2]))))
    return {}


def reserved_name(project: str, owner: str) -> str:
    """A name that is its own mark, since CREATE DATABASE and COMMENT cannot be one step."""
    stem = f"testdb_tmp_{project}_{owner}_{secrets.token_hex(4)}"
    return f"{stem}_{_checksum(stem)}"


def _checksum(stem: str) -> str:
    return hashlib.sha256(f"testdb scratch 1 {stem}".encode()).hexdigest()[:8]

"""What to do about a difference between the models and the migrations, and where."""

import re
from dataclasses import replace
from pathlib import Path

from testdb import files
from testdb.drift_check.report.findings import NOTE, Finding
from testdb.drift_check.schema import normal_form
from testdb.runner.protocol import Declaration, Operation

_AUTOGENERATE = "Run `alembic revision --autogenerate`"
_BY_HAND = (
    "Run `testdb drift --fix`, or write the migration by hand, as autogenerate will not see this"
)
_CHANGES = {"type": "type", "nullability": "nullable", "default": "default", "comment": "comment"}


def advise(findings: list[Finding], operations: list[Operation] | None) -> list[Finding]:
    """`operations` are what autogenerate would write, with env.py's options and plugins."""
    enums = [f for f in findings if f.kind == "enum" and f.actual is None and not f.attribute]
    unwritten = [enum for enum in enums if not _is_written(enum, operations or [])]
    columns = [finding for finding in findings if finding.kind == "column"]

    def fix_for(finding: Finding) -> str:
        if operations is None:
            return "Write a migration"
        for enum in unwritten:
            users = [
                c for c in columns if enum.name in normal_form.qualified_names(c.expected or "")
            ]
            if users and (finding is enum or finding in users):
                labels = (enum.expected or "").partition(" AS ENUM (")[2][:-1]
                schema = "" if enum.schema == "public" else f', schema="{enum.schema}"'
                create = f'sa.Enum({labels}, name="{enum.name}"{schema}).create(op.get_bind())'
                lack = "since that leaves the type out"
                return f"{_AUTOGENERATE}, and {lack}, begin upgrade() with `{create}`"
        comes_with_a_table = finding in enums and any(o.action == "add_table" for o in operations)
        return _AUTOGENERATE if comes_with_a_table or _is_written(finding, operations) else _BY_HAND

    def advised(finding: Finding) -> Finding:
        if finding.severity == NOTE or finding.advice:
            return finding
        fix = fix_for(finding)
        if finding.expected is None and not finding.attribute:
            return replace(
                finding, advice=f"Add it to the models. To drop it: {fix[0].lower()}{fix[1:]}."
            )
        return replace(finding, advice=f"{fix}. Or change the models.")

    return list(map(advised, findings))


def _is_written(finding: Finding, operations: list[Operation]) -> bool:
    name = finding.name.partition("(")[0]
    for operation in operations:
        action = operation.action
        if not operation.table:  # a plugin's
            if re.search(rf"\b{re.escape(name)}\b", f"{operation.name} {operation.text}"):
                return True
        elif operation.table != finding.table:
            continue
        elif finding.kind == "table":
            if action.endswith("table_comment" if finding.attribute == "comment" else "_table"):
                return finding.attribute in ("", "comment")
        elif finding.kind == "column":
            wanted = f"modify_{_CHANGES.get(finding.attribute)}" if finding.attribute else "_column"
            if operation.name == name and action.endswith(wanted):
                return True
        elif finding.kind in ("index", "constraint") and not action.endswith(("_column", "_table")):
            definition = finding.expected or finding.actual or ""
            unnamed = {"add_fk": "FOREIGN", "add_constraint": "UNIQUE"}.get(action, "none")
            if operation.name == name or (not operation.name and definition.startswith(unnamed)):
                return True
    return False


def locate(finding: Finding, declarations: list[Declaration], root: Path) -> Finding:
    """The line of the model's file that declares it, or else the one that declares its table."""
    for declared in declarations:
        file, start = declared.file, declared.line
        if file and declared.table == finding.table and declared.schema in (None, finding.schema):
            offset = _offset(finding.name, Path(file), start) if finding.kind != "table" else 0
            inside = Path(file).is_relative_to(root)
            name = Path(file).relative_to(root).as_posix() if inside else file
            return replace(finding, file=name, line=start + offset)
    return finding


def _offset(name: str, file: Path, start: int) -> int:
    """How many lines below `start` the name is declared, or 0 if the declaration ends first."""
    mention = re.compile(rf"""["']{re.escape(name)}["']|^\s*{re.escape(name)}\s*[:=]""")
    for number, line in enumerate(files.read_text(file, errors="replace").splitlines()[start:], 1):
        if mention.search(line):
            return number
        if re.match(r"[\w@]", line):
            break
    return 0

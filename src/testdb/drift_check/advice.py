"""What to do about a difference between the models and the migrations, and where."""

import re
from dataclasses import replace
from pathlib import Path

from testdb import files
from testdb.drift_check.findings import NOTE, Finding
from testdb.runner.protocol import Declaration

_AUTOGENERATE = "Run `alembic revision --autogenerate`"
_BY_HAND = "Write the migration by hand, as autogenerate will not see this"


def advise(finding: Finding, alembic: bool) -> Finding:
    if finding.severity == NOTE:
        return finding
    fix = _AUTOGENERATE if _autogenerate_sees(finding) else _BY_HAND
    if finding.attribute == "default" and "serial" not in (finding.expected, finding.actual):
        fix += " without compare_server_default=True"
    if not alembic:
        fix = "Write a migration"
    only_in_migrations = finding.expected is None and not finding.attribute
    if only_in_migrations:
        return replace(
            finding, advice=f"Add it to the models. To drop it: {fix[0].lower()}{fix[1:]}."
        )
    return replace(finding, advice=f"{fix}. Or change the models.")


def _autogenerate_sees(finding: Finding) -> bool:
    """With Alembic's default options."""
    sides = [text or "" for text in (finding.expected, finding.actual)]

    def differ_beyond(unseen: str) -> bool:
        return len({re.sub(unseen, "", side) for side in sides}) > 1

    if finding.attribute == "type" and finding.kind == "column":
        return differ_beyond(r"\(.*\)") or all("(" in side for side in sides)
    if finding.kind in ("table", "column"):
        return finding.attribute in ("", "nullability", "comment")
    if finding.attribute == "name":
        return finding.kind == "index"
    if finding.attribute not in ("", "definition"):
        return False
    if finding.kind == "index":
        return differ_beyond(r'USING \w+| (WHERE|INCLUDE|WITH) .*| \w+_ops| COLLATE [\w."]+')
    if finding.kind == "constraint" and max(sides).startswith("UNIQUE"):
        return differ_beyond(r" NULLS NOT DISTINCT|(?<=\)).*")
    is_key = finding.kind == "constraint" and max(sides).startswith("FOREIGN KEY")
    return is_key and differ_beyond(r" MATCH \w+| NOT (VALID|ENFORCED)")


def locate(finding: Finding, declarations: list[Declaration], root: Path) -> Finding:
    """The line of the model's file that declares it, or else the one that declares its table."""
    for declared in declarations:
        file, start = declared.file, declared.line
        if file and declared.table == finding.table and declared.schema in (None, finding.schema):
            lines = files.read_text(Path(file), errors="replace").splitlines()[start:]
            mention = re.compile(
                rf"""["']{re.escape(finding.name)}["']|^\s*{re.escape(finding.name)}\s*[:=]"""
            )
            offset = 0
            for number, line in enumerate(lines if finding.kind != "table" else [], 1):
                if mention.search(line) or re.match(r"[\w@]", line):  # or the declaration has ended
                    offset = number if mention.search(line) else 0
                    break
            inside = Path(file).is_relative_to(root)
            name = Path(file).relative_to(root).as_posix() if inside else file
            return replace(finding, file=name, line=start + offset)
    return finding

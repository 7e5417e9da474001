"""All that a check found, and its form as text, JSON, Markdown or GitHub annotations."""

import json
import re
import textwrap
from collections import defaultdict
from dataclasses import asdict, dataclass, field
from itertools import zip_longest
from pathlib import PurePosixPath

from testdb.drift_check.report.findings import ACCEPTED, DRIFT, NOTE, Check, Finding
from testdb.exports import github_escape
from testdb.progress import plural, printable

_JSON_VERSION = 1
_WIDEST = 160


@dataclass(frozen=True)
class Report:
    findings: list[Finding]
    compared_with: str = "models"
    strict: bool = False
    remarks: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)  # what could not be checked
    checked: list[str] = field(default_factory=list)  # what was, beyond the summary
    conclusion: str = ""  # the summary of a run that checks nothing

    def fails(self, finding: Finding) -> bool:
        return finding.severity == DRIFT or (self.strict and finding.severity == NOTE)

    @property
    def drift(self) -> list[Finding]:
        """The findings that fail the check."""
        return list(filter(self.fails, self.findings))

    @property
    def notes(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.severity == NOTE]

    @property
    def ok(self) -> bool:
        return not self.drift

    def __str__(self) -> str:
        return text(self)


def render(report: Report, format: str, prefix: str = "") -> str:
    """`prefix` is the project's folder within its repository, where annotations need it."""
    if format == "github":
        return _github(report, prefix)
    return {"text": text, "json": _json, "markdown": _markdown}[format](report)


def summary(report: Report) -> str:
    if report.conclusion:
        return report.conclusion
    notes = 0 if report.strict else len(report.notes)
    accepted = sum(finding.severity == ACCEPTED for finding in report.findings)
    rest = [plural(notes, "note")] if notes else []
    if accepted:
        rest.append(f"{accepted} accepted")
    ending = f" ({', '.join(rest)})." if rest else "."
    if report.skipped:
        ending += f" Not checked: {'; '.join(report.skipped)}."
    if report.drift:
        return f"Drift: {plural(len(report.drift), 'finding')}{ending}"
    if not report.compared_with:
        return f"The migrations run from empty. They were not compared with any models{ending}"
    if accepted:
        return f"No new drift{ending}"
    return f"No drift: the migrations match the {report.compared_with}{ending}"


def _checked(report: Report) -> list[str]:
    return [f"Checked {'; '.join(report.checked)}."] if report.checked else []


def _groups(report: Report) -> list[tuple[str, list[Finding]]]:
    """The history first, then each table, then other objects, and notes last."""
    groups: defaultdict[tuple[int, str], list[Finding]] = defaultdict(list)
    for finding in report.findings:
        table = f"{finding.schema}.{finding.table}".removeprefix("public.")
        if finding.severity == ACCEPTED:
            continue
        if not report.fails(finding):
            groups[3, "notes"].append(finding)
        elif finding.hazard:
            groups[0, "hazards"].append(finding)
        elif finding.revision or finding.kind == "revision":
            groups[0, "history"].append(finding)
        else:
            groups[(1, table) if finding.table else (2, "other objects")].append(finding)
    return [
        (f"{database}: {title}" if database else title, own)
        for database in dict.fromkeys(finding.database for finding in report.findings)
        for rank, title in sorted(groups)
        if (own := [finding for finding in groups[rank, title] if finding.database == database])
    ]


def _headline(finding: Finding) -> str:
    """With the table or schema, for places where no heading names it."""
    if finding.revision or finding.hazard or finding.kind == "revision":
        return finding.message
    return finding.message.replace(f" {finding.name} ", f" {finding.path} ", 1)


def _sides(report: Report, finding: Finding) -> list[tuple[str, str]]:
    if finding.hazard:
        facts = {"statement": finding.statement, "lock": finding.lock}
        return [(label, _brief(text)) for label, text in facts.items() if text]
    if finding.kind == "revision" or finding.check == Check.ALEMBIC:
        label = "change" if finding.check == Check.ALEMBIC else "error"
        return [(label, _brief(finding.actual))] if finding.actual else []
    if finding.expected is None and finding.actual is None:
        return []
    labels = ("before", "after") if finding.revision else (report.compared_with, "migrations")
    values = _near_first_difference(finding.expected, finding.actual)
    sides = [(label, _brief(value)) for label, value in zip(labels, values, strict=True)]
    if finding.attribute:
        return sides
    return [side for side in sides if side[1] != "none" and finding.kind != "table"]


def _near_first_difference(*values: str | None) -> list[str | None]:
    """Long texts from shortly before their first difference, which would otherwise be cut off."""
    ours, theirs = (value and _one_line(value) for value in values)
    if not ours or not theirs or ours == theirs:
        return list(values) if ours != theirs else [repr(value) for value in values]
    same = next(n for n, (a, b) in enumerate(zip_longest(ours, theirs)) if a != b)
    return [f"...{text[same - 40 :]}" if same > _WIDEST - 40 else text for text in (ours, theirs)]


def _one_line(value: str) -> str:
    return re.sub(r"\s*\n\s*", " ", value).strip()


def _brief(value: str | None) -> str:
    line = "none" if value is None else _one_line(value)
    return line if len(line) <= _WIDEST else f"{line[:_WIDEST]}..."


def text(report: Report) -> str:
    lines = []
    for title, findings in _groups(report):
        lines.append(title)
        title = title.removeprefix(f"{findings[0].database}: ")
        for finding in findings:
            place = f"  ({finding.file}:{finding.line})" if finding.file else ""
            under_its_table = finding.table and title != "notes"
            lines.append(f"  {finding.message if under_its_table else _headline(finding)}{place}")
            sides = _sides(report, finding) if title != "notes" or finding.attribute else []
            width = max((len(label) for label, _ in sides), default=0) + 1
            lines += [f"    {label + ':':<{width}} {value}" for label, value in sides]
            lines += [f"    > {line}" for line in finding.advice.splitlines()]
        lines.append("")
    return "\n".join(map(printable, [*lines, *report.remarks, *_checked(report), summary(report)]))


def _as_json(finding: Finding) -> dict[str, object]:
    facts = {key: value for key, value in asdict(finding).items() if value or key != "database"}
    return {"id": finding.id, **facts}


def _json(report: Report) -> str:
    content = {"version": _JSON_VERSION, "ok": report.ok, "summary": summary(report)}
    findings = list(map(_as_json, report.findings))
    lists = {"findings": findings, "remarks": report.remarks, "skipped": report.skipped}
    return json.dumps(content | lists | {"checked": report.checked}, indent=2)


def _markdown(report: Report) -> str:
    lines = [f"**{_escaped(summary(report))}**\n"]
    for title, findings in _groups(report):
        lines.append(f"### {_escaped(title)}\n")
        for finding in findings:
            lines.append(f"- {_escaped(_headline(finding))}")
            lines += [f"  - {label}: {_code(value)}" for label, value in _sides(report, finding)]
            words, _, code = finding.advice.partition("\n")
            if words:
                lines.append(f"  - {words}")
            if code:
                lines.append(textwrap.indent(f"````\n{textwrap.dedent(code)}\n````", "    "))
        lines.append("")
    lines += [f"{_escaped(remark)}\n" for remark in (*report.remarks, *_checked(report))]
    return "\n".join(lines).rstrip()


def _escaped(words: str) -> str:
    """An underscore inside a word is no markup, and names are full of them."""
    words = re.sub(r"[\\`*\[\]|#~!$@]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", printable(words))
    return words.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def _code(value: str) -> str:
    fence = "`" * (max(map(len, re.findall("`+", value)), default=0) + 1)
    return f"{fence} {printable(value)} {fence}"


def _github(report: Report, prefix: str) -> str:
    lines = []
    for _, findings in _groups(report):
        for finding in findings:
            within = f" in {finding.database}" if finding.database else ""
            properties = {"title": f"testdb drift{within}: {finding.id}"}
            if finding.file:
                file = str(PurePosixPath(prefix, finding.file))
                properties = {"file": file, "line": str(finding.line or 1), **properties}
            listed = ",".join(
                f"{name}={github_escape(value).replace(':', '%3A').replace(',', '%2C')}"
                for name, value in properties.items()
            )
            sides = [f"{label}: {value}" for label, value in _sides(report, finding)]
            message = "\n".join([_headline(finding), *sides, finding.advice]).rstrip()
            level = "error" if report.fails(finding) else "notice"
            lines.append(f"::{level} {listed}::{github_escape(message)}")
    lines += [f"::warning::{github_escape(remark)}" for remark in report.remarks]
    return "\n".join([*lines, *_checked(report), summary(report)])

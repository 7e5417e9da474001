"""sqitch's order, which is that of its plan."""

import re
from pathlib import Path

from testdb import files
from testdb.errors import SettingsError

PLAN = "sqitch.plan"
_ENTRY = re.compile(r"\s*[+-]?\s*(@?[^\s%#\[@][^\s#\[]*)")


def order(plan: Path) -> list[Path]:
    """A change that was reworked later has its script under the name of a tag between the two."""
    found = (_ENTRY.match(line) for line in files.read_lines(plan))
    entries = [entry[1] for entry in found if entry]
    scripts = []
    for index, name in enumerate(entries):
        if name.startswith("@"):
            continue
        later = entries[index + 1 :]
        tags = [t for t in later[: later.index(name)] if t[0] == "@"] if name in later else [""]
        paths = [plan.parent / "deploy" / f"{name}{tag}.sql" for tag in tags or [""]]
        script = next((path for path in paths if path.is_file()), None)
        if not script:
            raise SettingsError(
                f'{plan} names the change "{name}", but {paths[0]} does not exist',
                "If sqitch.conf puts the scripts elsewhere, run sqitch through `command`.",
            )
        scripts.append(script)
    return scripts

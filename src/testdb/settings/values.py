"""Every setting, with its default. docs/settings.md says what each one means."""

import re
from dataclasses import dataclass, field, fields, replace
from typing import Any

from testdb.errors import SettingsError

_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}
HAZARDS = ("blocks", "rewrites", "fails_on_rows", "loses_data", "breaks_running_code")


@dataclass(frozen=True)
class DriftSettings:
    ignore: tuple[str, ...] = ()
    strict: bool = False
    baseline: str = "testdb-drift.json"
    sizes: str | None = None
    small: tuple[str, ...] = ()
    fail_on: tuple[str, ...] = HAZARDS


@dataclass(frozen=True)
class Settings:
    server: str = field(default="auto", repr=False)
    version: int | None = None
    image: str | None = None
    service: str | None = None
    storage: str = "memory"
    pg_bin: str | None = None
    install: bool = True
    postgres: dict[str, str] = field(default_factory=dict)
    wait: float = 8

    project: str | None = None
    name: str | None = None
    locale: str | None = None
    role: str | None = None
    role_password: str | None = field(default=None, repr=False)
    switch_role: str | None = None
    driver: str | None = None
    restore: str = "auto"
    sessions: str = "rollback"
    guard: str = "redirect"
    redirect: tuple[str, ...] = field(default=(), repr=False)
    leave_alone: tuple[str, ...] = field(default=(), repr=False)
    env: dict[str, str] = field(default_factory=dict, repr=False)

    source: str | None = None
    python: str | None = None
    alembic: str | None = None
    alembic_section: str | None = None
    alembic_x: tuple[str, ...] = ()
    django: str | None = None
    flask_app: str | None = None
    metadata: tuple[str, ...] = ()
    imports: tuple[str, ...] = ()
    sql: tuple[str, ...] = ()
    command: str | tuple[str, ...] | None = None
    watch: tuple[str, ...] = ()
    extensions: tuple[str, ...] = ()
    before: tuple[str, ...] = ()
    after: tuple[str, ...] = ()
    timeout: float = 0
    incremental: bool = True
    cache: str | bool = True  # true for the one in testdb's state folder
    cache_size: int = 1024

    drift: DriftSettings = DriftSettings()
    databases: dict[str, dict[str, Any]] = field(default_factory=dict, repr=False)

    def overlaid(self, checked: dict[str, Any]) -> "Settings":
        """With these on top. A table adds to the one below it."""
        changes = _with_tuples(checked)
        for name in ("env", "postgres"):
            changes[name] = getattr(self, name) | changes.get(name, {})
        changes["drift"] = replace(self.drift, **_with_tuples(checked.get("drift", {})))
        return replace(self, **changes)


NAMES = tuple(each.name for each in fields(Settings))
DRIFT_NAMES = tuple(each.name for each in fields(DriftSettings))
# What a further database's table may hold: how to run a source, and what to run beside it.
SOURCE_NAMES = ("source", "alembic", "alembic_section", "django", "metadata", "sql", "command")
SOURCE_OPTIONS = ("python", "alembic_x", "flask_app", "imports", "incremental", "timeout")
BESIDE_SOURCE = ("watch", "extensions", "before", "after", "env", "redirect")


def _with_tuples(values: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(v) if isinstance(v, list) else v for name, v in values.items()}


def seconds(value: Any) -> float:
    """A duration such as 90, "30m" or "1h30m"."""
    text = str(value).lower().replace(" ", "")
    if not re.fullmatch(r"([0-9]{1,9}(\.[0-9]+)?[smhdw])+|[0-9]{1,9}(\.[0-9]+)?", text):
        raise SettingsError(f'"{value}" is not a duration', "Write it like 90s, 30m, 2h or 7d.")
    return sum(float(n) * _UNITS[unit] for n, unit in re.findall(r"([0-9.]+)([a-z]?)", text))

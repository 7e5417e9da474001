"""Which databases a project has: those that its settings add, and those that its source showed."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from testdb import exports
from testdb.errors import SettingsError, TestdbError
from testdb.settings import Settings
from testdb.settings.values import BESIDE_SOURCE, SOURCE_NAMES, SOURCE_OPTIONS

# The aliases or binds of one source, the main one first, each with its development databases.
Found = Mapping[str, list[str]]


class SeveralDatabases(TestdbError):
    def __init__(self, found: Found) -> None:
        self.found = found
        super().__init__(
            f"a further database's source is for several databases: {', '.join(found)}",
            "Only the main source may be. Make it that, or give each a source of its own.",
        )


@dataclass(frozen=True)
class Layout:
    settings: Settings  # the project's, which are also the main database's
    found: Found = field(default_factory=dict)
    build: str = ""  # tells apart the templates of found databases that were built together

    def __post_init__(self) -> None:
        if self.further:
            self._check_names()
            self._check_variables()

    @property
    def main(self) -> str:
        return next(iter(self.found), "default")

    @property
    def further(self) -> list[str]:
        return list(dict.fromkeys([*list(self.found)[1:], *self.settings.databases]))

    @property
    def names(self) -> list[str]:
        return [self.main, *self.further]

    @property
    def shared(self) -> list[str]:
        """The further databases that the main source builds."""
        return [name for name in self.further if not self.has_source(name)]

    def has_source(self, name: str) -> bool:
        """As for the main one, migrations win over `metadata`."""
        named = self.settings.databases.get(name, {}).keys() & SOURCE_NAMES
        return bool(named - {"metadata"} if name in self.found else named)

    def settings_of(self, name: str) -> Settings:
        if name == self.main:
            return self.settings
        table, anew = self.settings.databases.get(name, {}), [*BESIDE_SOURCE]
        if self.has_source(name):
            anew += [*SOURCE_NAMES, "alembic_x", "flask_app", "imports"]
        else:
            anew.remove("extensions")  # the same migrations need the same ones
            anew.append("metadata")  # but they are for other models
        if "alembic_section" in table:
            anew.remove("alembic")
        own = replace(self.settings, **{each: getattr(Settings(), each) for each in anew})
        return own.overlaid(table)

    @property
    def env(self) -> dict[str, str]:
        """Every database's `env` table."""
        tables = (table.get("env", {}) for table in self.settings.databases.values())
        return {name: text for table in tables for name, text in table.items()} | self.settings.env

    def check_sources(self) -> None:
        """Once the main source has shown all of its databases."""
        for name in self.shared:
            if name not in self.found:
                known = f" It has: {', '.join(self.found)}." if self.found else ""
                raise SettingsError(
                    f'nothing builds the database "{name}"',
                    f"The main source has no such alias or bind.{known}",
                    f"Correct the name, or set a source such as `sql` in [databases.{name}].",
                )
            if options := [o for o in SOURCE_OPTIONS if o in self.settings.databases.get(name, {})]:
                raise SettingsError(
                    f'"{options[0]}" cannot be set for the database "{name}" alone',
                    "The main source builds it, so move the setting there.",
                )

    def _check_names(self) -> None:
        if self.main in self.settings.databases:
            raise SettingsError(
                f'"{self.main}" is the main database, and cannot have a [databases] table',
                "Its settings go above the first such table.",
            )
        taken: dict[str, str] = {}
        for name in self.further:
            variable = exports.url_variable(name)
            if (other := taken.setdefault(variable, name)) != name:
                raise SettingsError(
                    f'the databases "{other}" and "{name}" would both set {variable}',
                    "If they are one, spell them alike. Otherwise rename one of them.",
                )

    def _check_variables(self) -> None:
        owners = dict.fromkeys(exports.address_variables(self.settings.env), self.main)
        owners |= dict.fromkeys(self.settings.env, self.main)
        for name, table in self.settings.databases.items():
            for variable, text in table.get("env", {}).items():
                other = owners.setdefault(variable, name)
                is_alike = text == self.settings_of(other).env.get(variable)
                is_its_own = any(part in text for part in ("{url", "{database}"))
                if other != name and (is_its_own or not is_alike):
                    raise SettingsError(
                        f'the databases "{other}" and "{name}" both set {variable}',
                        f"A variable has one value. Take it out of the `env` table of {name}.",
                    )

"""How a new database sorts text: as the `locale` setting says, or as the project's image does."""

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass

from psycopg import sql

from testdb.errors import SettingsError
from testdb.progress import log
from testdb.servers.spec import ServerSpec

_PLAIN = re.compile(r"(?i)(C|POSIX)(\.utf-?8)?")
# The C libraries of macOS and Alpine accept a language's locale, and then sort by byte.
SORTS_BY_BYTE = "SELECT 'Banana' < 'apple'"


@dataclass(frozen=True)
class Locale:
    name: str = ""  # none for the server's own
    image: str = ""  # that it stands in for, unless the user has asked for it

    @classmethod
    def choose(cls, setting: str | None, spec: ServerSpec, kind: str) -> "Locale":
        if setting:
            return cls(setting)
        wanted = spec.sorts_as
        if kind == "docker":  # the image sees to all but what the compose file adds
            wanted = spec.chosen_locale and wanted
            return cls(wanted, spec.image or "the compose file") if wanted else cls()
        if wanted and _PLAIN.fullmatch(wanted):
            return cls()
        return cls(wanted or "", spec.image or "the compose file")

    @property
    def is_plain(self) -> bool:
        return bool(_PLAIN.fullmatch(self.name))

    def spellings(self, version: int) -> Iterator[sql.Composable]:
        """Options for CREATE DATABASE, the most faithful first."""
        stem = self.name.partition(".")[0]
        for name in dict.fromkeys([self.name, f"{stem.replace('-', '_')}.UTF-8"]):
            yield sql.SQL("LC_COLLATE {0} LC_CTYPE {0}").format(name)
        if version >= 150000 and re.match(r"[a-z]{2,3}([_-]|$)", stem):
            yield sql.SQL("LOCALE_PROVIDER icu ICU_LOCALE {}").format(stem.replace("_", "-"))

    def give_up(self) -> None:
        """Raises unless the locale was testdb's own idea."""
        if not self.image:
            raise SettingsError(
                f'the server cannot sort text as the locale "{self.name}" does',
                "Its system lacks that locale, and ICU (PostgreSQL 15 or later) cannot stand in.",
                'Check the name, install the locale (locale-gen), or set server = "docker".',
            )
        lacks = f"lacks the locale {self.name}" if self.name else "has its own locale"
        _warn_once(
            f"this server {lacks}, so text may sort otherwise than in {self.image}. Use Docker, "
            'or choose an order with the `locale` setting, such as locale = "C"'
        )


@functools.cache
def _warn_once(message: str) -> None:
    log.warning("%s", message)

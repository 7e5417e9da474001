"""What the project says of its own PostgreSQL, so that testdb's server can behave like it."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from testdb.servers import engine
from testdb.servers.compose_files import Model
from testdb.servers.compose_project import ComposeProject, words_of
from testdb.settings import Settings

_INIT_FOLDER = "/docker-entrypoint-initdb.d"
# These name the container's own files and addresses, or are tuned for tests.
_NOT_CARRIED = re.compile(
    r"listen_addresses|port|ssl.*|.*_(file|directory|directories|command)|log.*|archive_.*|fsync"
    r"|synchronous_.*|full_page_writes|autovacuum|max_connections|shared_buffers|m.._wal_size"
    r"|huge_pages|password_encryption|lc_messages"
)
_SORTS_AS_ENGLISH = re.compile(
    r"(^|/)(postgres|postgresql|postgis|pgvector|pgrouting|paradedb)([:@]|$)"
)
_SORTS_AS_C = re.compile(r"alpine|timescaledb")  # musl ignores the locale
STOCK_LOCALE = "en_US.utf8"


@dataclass(frozen=True)
class ServerSpec:
    image: str | None = None
    platform: str | None = None
    options: dict[str, str] = field(default_factory=dict)
    chosen_locale: str | None = None  # by the compose file
    init_scripts: list[Path] = field(default_factory=list)
    extensions: tuple[str, ...] = ()  # that its image is named after

    @classmethod
    def of(cls, settings: Settings, compose: ComposeProject) -> "ServerSpec":
        names = compose.servers()
        service = compose.services.get(names[0], {}) if names else {}
        image = str(service.get("image") or "") if "build" not in service else ""
        if settings.image and settings.image != image:
            extensions = _extensions(settings.image)
            return cls(settings.image, init_scripts=_init_scripts(service), extensions=extensions)
        overruled = settings.version not in (None, engine.major_of(image)) and not settings.image
        return cls(
            image if image and not overruled else None,
            service.get("platform"),
            _options(words_of(service.get("command"))),
            _locale(service.get("environment") or {}),
            _init_scripts(service),
            _extensions(image),
        )

    @property
    def sorts_as(self) -> str | None:
        """The locale that a stand-in needs. "C" if it needs none, and None if that is unknown."""
        if self.image and _SORTS_AS_C.search(self.image):
            return "C"
        if self.chosen_locale or not self.image:
            return self.chosen_locale or "C"
        return STOCK_LOCALE if _SORTS_AS_ENGLISH.search(self.image) else None


def _extensions(image: str) -> tuple[str, ...]:
    name = image.partition("@")[0].rpartition("/")[2]
    return tuple(each for each in ("vector", "postgis", "pgrouting") if each in name)


def _options(words: list[str]) -> dict[str, str]:
    found = {}
    for before, word in zip(["", *words], words, strict=False):
        setting = word if before == "-c" else word[2:] if word[:2] in ("-c", "--") else ""
        name, equals, value = setting.strip().partition("=")
        name = name.replace("-", "_").lower()
        if equals and re.fullmatch(r"[\w.]+", name) and not _NOT_CARRIED.fullmatch(name):
            found[name] = value
    return found


def _locale(variables: Model) -> str | None:
    arguments = str(variables.get("POSTGRES_INITDB_ARGS") or "")
    for option in ("icu-locale", "builtin-locale", "lc-collate", "locale"):
        if found := re.search(rf"""--{option}[= ]["']?([\w.@-]+)""", arguments):
            return found[1]
    if "--no-locale" in arguments:
        return "C"
    named = (variables.get(name) for name in ("LC_ALL", "LC_COLLATE", "LANG"))
    return next((str(value) for value in named if value), None)


def _init_scripts(service: Model) -> list[Path]:
    found: dict[str, Path] = {}
    for volume in service.get("volumes") or []:
        if isinstance(volume, dict) and str(volume.get("target")).startswith(_INIT_FOLDER):
            source = Path(volume.get("source") or "")
            if volume.get("type") == "bind" and source.is_dir():
                found |= {path.name: path for path in source.iterdir()}
            elif source.is_file():
                found[Path(volume["target"]).name] = source
    return [found[name] for name in sorted(found) if name.endswith((".sql", ".sh"))]

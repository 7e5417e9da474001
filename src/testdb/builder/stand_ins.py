"""Values for variables that a project cannot start without."""

import re
from contextlib import suppress
from pathlib import Path

from testdb.builder.variable_names import placeholder_for
from testdb.errors import SettingsError
from testdb.runner.stand_ins import CANDIDATES, TEXT
from testdb.settings import read_dotenv

_SAMPLES = (".env.example", ".env.sample", ".env.template", ".env.dist", "env.example")
_BY_NAME = (
    (r"REDIS\w*_(URL|URI|DSN)|(BROKER|CACHE)_URL", "redis://localhost"),
    (r"(URL|URI|ORIGIN|ENDPOINT)$", "http://localhost"),
    (r"EMAIL$", "tests@example.com"),
    (r"(PORT|COUNT|SIZE|SECONDS|MINUTES|HOURS|DAYS|TIMEOUT|TTL|WORKERS)$", "1"),
)


def for_variable(name: str, fitting: str, folders: list[Path]) -> list[str]:
    """The best first. `fitting` is one that its type accepts, where that is known."""
    if placeholder := placeholder_for(name):
        return [placeholder]
    by_name = [value for pattern, value in _BY_NAME if re.search(pattern, name.upper())]
    by_type = [fitting] if fitting not in ("", TEXT) else []
    return list(dict.fromkeys([*by_type, *_samples(name, folders), *by_name[:1], *CANDIDATES]))


def _samples(name: str, folders: list[Path]) -> list[str]:
    """From the file that the project tells its developers to copy. Never another machine's URL."""
    found = []
    for path in (folder / sample for folder in folders for sample in _SAMPLES):
        with suppress(SettingsError):
            found.append(read_dotenv(path).get(name, ""))
    elsewhere = re.compile(r"://(?!([^/]*@)?(localhost|127\.0\.0\.1)\b)|[<{]|^postgres\w*(\+\w+)?:")
    return [value for value in found if value and not elsewhere.search(value)]

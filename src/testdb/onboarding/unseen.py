"""Variables that the app's code asks for, where a build never loads that code."""

import re
from contextlib import suppress
from pathlib import Path

from testdb.builder import stand_ins
from testdb.builder.variable_names import conceivable_placeholder, placeholder_for
from testdb.errors import SettingsError
from testdb.onboarding.survey import Survey, Variable
from testdb.project import in_repository
from testdb.settings import read_dotenv
from testdb.urls import is_url

_ALWAYS_SET = re.compile(r"(TEST_)?DATABASE_URL|PG[A-Z]+|TESTDB_.*")
_BY_TYPE = {
    r"\bint\b|\bfloat\b": "1",
    r"\bbool\b": "false",
    "Email": "tests@example.com",
    "Url|Dsn": "http://localhost",
}


def variables(survey: Survey, root: Path) -> dict[str, str]:
    """Those that are surely the database's address, and those that the app cannot start without."""
    table, known = {}, _in_dotenvs(survey.folder, root)
    for variable in survey.variables():
        name = variable.name
        if _ALWAYS_SET.fullmatch(name) or (variable.has_fallback and name not in known):
            continue
        usual = known.get(name) or variable.default
        if is_url(usual) and conceivable_placeholder(name) == "{url}":
            table[name] = "{url}"
        elif (part := placeholder_for(name, prefixed=False)) and not _is_a_file(usual):
            table[name] = part
        elif variable.required and name not in known:
            table[name] = _stand_in(variable, [survey.folder, root])
    return table


def _is_a_file(value: str) -> bool:
    return "://" not in value and bool(re.search(r"/|\.(db|sqlite3?|mmdb)$", value))


def _stand_in(variable: Variable, folders: list[Path]) -> str:
    fitting = (value for kind, value in _BY_TYPE.items() if re.search(kind, variable.annotation))
    return stand_ins.for_variable(variable.name, next(fitting, ""), folders)[0]


def _in_dotenvs(folder: Path, root: Path) -> dict[str, str]:
    """From the project's folder up to the top of its repository."""
    found: dict[str, str] = {}
    for each in in_repository(folder) or [folder, root, root.parent]:
        with suppress(SettingsError):
            found = read_dotenv(each / ".env") | found
    return found

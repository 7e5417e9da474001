"""Settings: flags, then TESTDB_* variables, then .env, then the config file."""

import difflib
import io
import json
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from dotenv.main import resolve_variables
from dotenv.parser import parse_stream
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic_settings import BaseSettings, PydanticBaseSettingsSource, SettingsConfigDict

from testdb import exports, files, urls
from testdb.errors import SettingsError
from testdb.progress import log
from testdb.project import Project

SERVERS = ("auto", "local", "docker", "compose", "env")
_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}


def seconds(value: Any) -> float:
    """A duration such as 90, "30m" or "1h30m"."""
    text = str(value).lower().replace(" ", "")
    if not re.fullmatch(r"([0-9]{1,9}(\.[0-9]+)?[smhdw])+|[0-9]{1,9}(\.[0-9]+)?", text):
        raise SettingsError(f'"{value}" is not a duration', "Write it like 90s, 30m, 2h or 7d.")
    return sum(float(n) * _UNITS[unit] for n, unit in re.findall(r"([0-9.]+)([a-z]?)", text))


def _choice(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _list(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return json.loads(value) if re.match(r'\s*\[\s*["\]]', value) else [value.strip()]


def _words(values: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(word.strip() for value in values for word in value.split(",") if word.strip())


def _server(value: str) -> str:
    if urls.is_url(value):
        urls.parse(value)
        return value.strip()
    if _choice(value) not in SERVERS:
        raise ValueError(f"choose {', '.join(SERVERS)} or a postgresql:// URL")
    return str(_choice(value))


def _major(value: Any) -> Any:
    found = re.fullmatch(r"\s*([0-9]+)(\.[0-9]+)*\s*", str(value))
    return int(found[1]) if found else value


def _table(value: Any) -> Any:
    """A table of text, from one that may hold numbers and booleans."""
    if isinstance(value, str):
        value = json.loads(value)
    if not isinstance(value, dict):
        return value
    return {k: json.dumps(v) if isinstance(v, int | float) else v for k, v in value.items()}


def _variables(table: dict[str, str]) -> dict[str, str]:
    for name, text in table.items():
        if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
            raise ValueError(f"{name!r} cannot be the name of a variable")
        if "\0" in text:
            raise ValueError(f"{name} holds a NUL character, which no variable can")
        for _, driver in exports.PLACEHOLDER.findall(text):
            urls.check_driver(driver or "plain")
    return table


def _places(given: tuple[str, ...]) -> tuple[str, ...]:
    for url in given:
        named = (
            urls.parse(url).database
            if urls.is_url(url)
            else re.fullmatch(r"[\w+]+://[^/]*/.+", url)
        )
        if not named:
            raise ValueError("write each as postgresql://HOST:PORT/DATABASE or sqlite:///FILE")
    return given


def _parameters(table: dict[str, str]) -> dict[str, str]:
    for name in table:
        if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_.]*", name):
            raise ValueError(f"{name!r} cannot be the name of a PostgreSQL setting")
        if name.lower() in ("listen_addresses", "port", "data_directory", "hba_file"):
            raise ValueError(f"testdb sets {name} itself, to keep the server private")
    return table


Choice = BeforeValidator(_choice)
Text = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]
Texts = Annotated[tuple[Text, ...], BeforeValidator(_list)]
Words = Annotated[Texts, AfterValidator(_words)]
Name = Annotated[str, AfterValidator(urls.check_name)]
Table = Annotated[dict[str, str], BeforeValidator(_table)]
Seconds = Annotated[float, BeforeValidator(seconds)]


class DriftSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    ignore: Texts = ()
    strict: bool = False
    baseline: Text = "testdb-drift.json"


class Settings(BaseSettings):
    """Every setting. docs/settings.md says what each one means."""

    model_config = SettingsConfigDict(extra="forbid", frozen=True, validate_default=False)

    server: Annotated[str, AfterValidator(_server), Field(repr=False)] = "auto"
    version: Annotated[int, BeforeValidator(_major), Field(ge=14, le=99)] | None = None
    image: Text | None = None
    service: Text | None = None
    storage: Annotated[Literal["memory", "disk"], Choice] = "memory"
    pg_bin: Text | None = None
    postgres: Annotated[Table, AfterValidator(_parameters)] = {}
    wait: Seconds = 8

    project: Text | None = None
    name: Name | None = None
    locale: Annotated[str, Field(pattern=r"^[\w.@=;-]+$")] | None = None
    role: Name | None = None
    role_password: Annotated[str | None, Field(repr=False)] = None
    switch_role: Name | None = None
    driver: Annotated[str, AfterValidator(urls.check_driver)] | None = None
    restore: Annotated[Literal["auto", "copy"], Choice] = "auto"
    sessions: Annotated[Literal["rollback", "commit"], Choice] = "rollback"
    guard: Annotated[Literal["redirect", "refuse", "off"], Choice] = "redirect"
    redirect: Annotated[Texts, AfterValidator(_places), Field(repr=False)] = ()
    leave_alone: Annotated[Texts, AfterValidator(_places), Field(repr=False)] = ()
    env: Annotated[Table, AfterValidator(_variables), Field(repr=False)] = {}

    source: Annotated[Literal["alembic", "metadata", "sql", "command", "django"], Choice] | None = (
        None
    )
    python: Text | None = None
    alembic: Text | None = None
    alembic_section: Text | None = None
    alembic_x: Texts = ()
    django: Text | None = None
    flask_app: Text | None = None
    metadata: Words = ()
    imports: Words = ()
    sql: Texts = ()
    command: Text | Annotated[tuple[Text, ...], Field(min_length=1)] | None = None
    watch: Texts = ()
    extensions: Words = ()
    before: Texts = ()
    after: Texts = ()
    timeout: Seconds = 0

    drift: DriftSettings = DriftSettings()

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        # `load` layers the sources itself, so that an error can say where a value came from.
        return (init_settings,)


_NAMES = (
    *(name for name in Settings.model_fields if name != "drift"),
    *(f"drift_{name}" for name in DriftSettings.model_fields),
)


def load(project: Project, flags: Mapping[str, Any] | None = None) -> Settings:
    dotenv = project.root / ".env"
    in_dotenv = read_dotenv(dotenv)
    if in_dotenv.get("TESTDB_HOME") and "TESTDB_HOME" not in os.environ:
        log.warning("TESTDB_HOME in %s has no effect: set it in the environment", dotenv)
    layers = {
        str(project.config_file): project.config(),
        str(dotenv): _from_variables(in_dotenv, str(dotenv)),
        "the TESTDB_* variables": _from_variables(os.environ, "the environment"),
        "the command line": {k: v for k, v in (flags or {}).items() if v is not None},
    }
    merged: dict[str, Any] = {}
    for origin, layer in layers.items():
        for name, value in _checked(layer, origin).items():
            merged[name] = {**merged.get(name, {}), **value} if isinstance(value, dict) else value
    return Settings(**merged)


def read_dotenv(path: Path) -> dict[str, str]:
    """A .env file. It is the app's, so only what is wrong with testdb's own lines is an error."""
    if not path.is_file():
        return {}
    pairs = []
    for line in parse_stream(io.StringIO(files.read_text(path, errors="replace"))):
        text = line.original.string
        damaged = line.error or "\ufffd" in (line.value or "")
        if damaged and re.match(r"\s*(export\s+)?TESTDB_", text):
            number = line.original.line + text[: -len(text.lstrip())].count("\n")
            raise SettingsError(
                f"cannot read line {number} of {path}",
                "Write it as NAME=value, close its quotes, and save the file as UTF-8.",
            )
        if line.key:
            pairs.append((line.key, line.value))
    return {k: v for k, v in resolve_variables(pairs, override=False).items() if v is not None}


def _from_variables(variables: Mapping[str, str], origin: str) -> dict[str, Any]:
    layer: dict[str, Any] = {}
    for variable, value in variables.items():
        if not variable.startswith("TESTDB_") or not value.strip():
            continue
        name = variable.removeprefix("TESTDB_").lower().replace("__", "_")
        if name in _NAMES and name.startswith("drift_"):
            layer.setdefault("drift", {})[name.removeprefix("drift_")] = value
        elif name in _NAMES:
            layer[name] = value
        elif near := difflib.get_close_matches(name, _NAMES, 1, cutoff=0.82):
            # Only a near miss is a typo: other programs use this prefix too.
            raise SettingsError(
                f"unknown setting {variable} in {origin}",
                f"Did you mean TESTDB_{near[0].upper()}?",
            )
    return layer


def _checked(layer: Any, origin: str) -> dict[str, Any]:
    if not isinstance(layer, dict):
        raise SettingsError(f"tool.testdb in {origin} is not a table", "Write [tool.testdb].")
    _refuse_unknown(layer, Settings.model_fields, origin)
    if isinstance(layer.get("drift"), dict):
        _refuse_unknown(layer["drift"], DriftSettings.model_fields, origin)
    checked: dict[str, Any] = {}
    for name, value in layer.items():
        summary = f'invalid setting "{name}" in {origin}'
        try:
            checked |= Settings(**{name: value}).model_dump(exclude_unset=True)
        except ValidationError as error:
            reason = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise SettingsError(summary, f"{reason[0].upper()}{reason[1:]}.") from None
        except SettingsError as error:
            raise SettingsError(summary, f"The reason: {error.summary}.", *error.details) from None
    return checked


def _refuse_unknown(given: Iterable[str], known: Iterable[str], origin: str) -> None:
    for name in given:
        if name not in known:
            near = difflib.get_close_matches(name.lower(), list(known), 1, cutoff=0)
            raise SettingsError(
                f'unknown setting "{name}" in {origin}', f'Did you mean "{near[0]}"?'
            )

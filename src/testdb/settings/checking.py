"""What each setting accepts."""

import difflib
import json
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
)
from pydantic_settings import BaseSettings, SettingsConfigDict

from testdb import exports, urls
from testdb.errors import SettingsError
from testdb.settings.values import (
    BESIDE_SOURCE,
    DRIFT_NAMES,
    HAZARDS,
    NAMES,
    SOURCE_NAMES,
    SOURCE_OPTIONS,
    seconds,
)

_UNSET: Any = None  # the defaults are those of `Settings`
_OTHER_URL = re.compile(r"[\w+]+://[^/]*/.+")
SERVERS = ("auto", "local", "docker", "compose", "env")


def _choice(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _switch(value: Any) -> Any:
    """A boolean, if it can be read as one. "false" would also pass for a folder's name."""
    with suppress(ValidationError):
        return TypeAdapter(bool).validate_python(value)
    return value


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
        is_named = urls.parse(url).database if urls.is_url(url) else _OTHER_URL.fullmatch(url)
        if not is_named:
            raise ValueError("write each as postgresql://HOST:PORT/DATABASE or sqlite:///FILE")
    return given


def _parameters(table: dict[str, str]) -> dict[str, str]:
    for name in table:
        if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_.]*", name):
            raise ValueError(f"{name!r} cannot be the name of a PostgreSQL setting")
        if name.lower() in ("listen_addresses", "port", "data_directory", "hba_file"):
            raise ValueError(f"testdb sets {name} itself, to keep the server private")
    return table


def _hazards(kinds: tuple[str, ...]) -> tuple[str, ...]:
    for kind in kinds:
        if kind not in HAZARDS:
            raise ValueError(f"{kind!r} is no kind of hazard: choose among {', '.join(HAZARDS)}")
    return kinds


Choice = BeforeValidator(_choice)
Text = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]
Texts = Annotated[tuple[Text, ...], BeforeValidator(_list)]
Words = Annotated[Texts, AfterValidator(_words)]
Name = Annotated[str, AfterValidator(urls.check_name)]
Table = Annotated[dict[str, str], BeforeValidator(_table)]
Seconds = Annotated[float, BeforeValidator(seconds)]


class _Drift(BaseModel):
    model_config = ConfigDict(extra="forbid")

    ignore: Texts = _UNSET
    strict: bool = _UNSET
    baseline: Text = _UNSET
    sizes: Text = _UNSET
    small: Words = _UNSET
    fail_on: Annotated[Words, AfterValidator(_hazards)] = _UNSET


class _Rules(BaseSettings):
    model_config = SettingsConfigDict(extra="forbid", validate_default=False)

    server: Annotated[str, AfterValidator(_server)] = _UNSET
    version: Annotated[int, BeforeValidator(_major), Field(ge=14, le=99)] = _UNSET
    image: Text = _UNSET
    service: Text = _UNSET
    storage: Annotated[Literal["memory", "disk"], Choice] = _UNSET
    pg_bin: Text = _UNSET
    install: bool = _UNSET
    postgres: Annotated[Table, AfterValidator(_parameters)] = _UNSET
    wait: Seconds = _UNSET

    project: Text = _UNSET
    name: Name = _UNSET
    locale: Annotated[str, Field(pattern=r"^[\w.@=;-]+$")] = _UNSET
    role: Name = _UNSET
    role_password: str = _UNSET
    switch_role: Name = _UNSET
    driver: Annotated[str, AfterValidator(urls.check_driver)] = _UNSET
    restore: Annotated[Literal["auto", "copy"], Choice] = _UNSET
    sessions: Annotated[Literal["rollback", "commit"], Choice] = _UNSET
    guard: Annotated[Literal["redirect", "refuse", "off"], Choice] = _UNSET
    redirect: Annotated[Texts, AfterValidator(_places)] = _UNSET
    leave_alone: Annotated[Texts, AfterValidator(_places)] = _UNSET
    env: Annotated[Table, AfterValidator(_variables)] = _UNSET

    source: Annotated[Literal["alembic", "metadata", "sql", "command", "django"], Choice] = _UNSET
    python: Text = _UNSET
    alembic: Text = _UNSET
    alembic_section: Text = _UNSET
    alembic_x: Texts = _UNSET
    django: Text = _UNSET
    flask_app: Text = _UNSET
    metadata: Words = _UNSET
    imports: Words = _UNSET
    sql: Texts = _UNSET
    command: Text | Annotated[tuple[Text, ...], Field(min_length=1)] = _UNSET
    watch: Texts = _UNSET
    extensions: Words = _UNSET
    before: Texts = _UNSET
    after: Texts = _UNSET
    timeout: Seconds = _UNSET
    incremental: bool = _UNSET
    cache: Annotated[bool | Text, BeforeValidator(_switch)] = _UNSET
    cache_size: Annotated[int, Field(ge=1)] = _UNSET

    drift: _Drift = _UNSET

    @classmethod
    def settings_customise_sources(cls, *_: Any, **sources: Any) -> tuple[Any, ...]:
        # `load` layers the sources itself, so that an error can say where a value came from.
        return (sources["init_settings"],)


def check(layer: Any, origin: str) -> dict[str, Any]:
    """The values that `layer` sets, in the form in which `Settings` has them."""
    if not isinstance(layer, dict):
        raise SettingsError(f"tool.testdb in {origin} is not a table", "Write [tool.testdb].")
    _refuse_unknown(layer, NAMES, origin)
    if isinstance(layer.get("drift"), dict):
        _refuse_unknown(layer["drift"], DRIFT_NAMES, origin)
    checked: dict[str, Any] = {}
    for name, value in layer.items():
        if name == "databases":
            checked[name] = _databases(value, origin)
            continue
        summary = f'invalid setting "{name}" in {origin}'
        try:
            checked |= _Rules(**{name: value}).model_dump(exclude_unset=True)
        except ValidationError as error:
            reason = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise SettingsError(summary, f"{reason[0].upper()}{reason[1:]}.") from None
        except SettingsError as error:
            raise SettingsError(summary, f"The reason: {error.summary}.", *error.details) from None
    return checked


def _databases(tables: Any, origin: str) -> dict[str, dict[str, Any]]:
    if not isinstance(tables, dict) or not all(isinstance(t, dict) for t in tables.values()):
        raise SettingsError(
            f'invalid setting "databases" in {origin}',
            "Give each further database a table, such as [tool.testdb.databases.events].",
        )
    allowed = (*SOURCE_NAMES, *SOURCE_OPTIONS, *BESIDE_SOURCE)
    for name, table in tables.items():
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]{0,39}", name):
            raise SettingsError(
                f'"{name}" in {origin} cannot be the name of a database',
                "Begin it with a letter, and use at most 40 letters, digits, _ and -.",
            )
        if shared := [setting for setting in table if setting in NAMES and setting not in allowed]:
            raise SettingsError(
                f'"{shared[0]}" in {origin} cannot be set for the database "{name}" alone',
                "Move it above the first [databases.NAME] table, where it holds for all of them.",
            )
        _refuse_unknown(table, allowed, f"[databases.{name}] of {origin}")
    return {name: check(table, f"[databases.{name}] of {origin}") for name, table in tables.items()}


def _refuse_unknown(given: Iterable[str], known: Iterable[str], origin: str) -> None:
    for name in given:
        if name not in known:
            near = difflib.get_close_matches(name.lower(), list(known), 1, cutoff=0)
            raise SettingsError(
                f'unknown setting "{name}" in {origin}', f'Did you mean "{near[0]}"?'
            )

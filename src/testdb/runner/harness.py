"""Puts a process under testdb's watch: connections redirected, inputs recorded."""

from __future__ import annotations

import os
from typing import Any

from ..guard import install as guard
from ..guard import policy
from ..guard.patching import patch
from .alembic import in_command
from .tracing import commands, functions, reads, variables


def install() -> None:
    if policy.current:
        return
    guard.inherit()
    commands.install()
    patch("alembic.config:Config.set_section_option", _tolerating_percent_signs)
    patch("alembic.runtime.migration:MigrationContext.run_migrations", in_command.watching)
    patch("configparser:RawConfigParser.read", _reading_as_saved)
    variables.install()
    reads.install()
    functions.install()


def _tolerating_percent_signs(original: Any) -> Any:
    """env.py files hand URLs to the ini parser, to which `%40` in a password is an error."""

    def set_section_option(self: Any, section: str, name: str, value: str) -> None:
        try:
            original(self, section, name, value)
        except ValueError:
            original(self, section, name, value.replace("%", "%%"))

    return set_section_option


def _reading_as_saved(original: Any) -> Any:
    def read(self: Any, filenames: Any, encoding: str | None = None) -> list[str]:
        names = [filenames] if isinstance(filenames, (str, bytes, os.PathLike)) else filenames
        return [found for n in names for found in original(self, n, _encoding(n) or encoding)]

    return read


def _encoding(path: Any) -> str | None:
    try:
        with open(path, "rb") as file:
            content = file.read()
        if content[:2] in (b"\xff\xfe", b"\xfe\xff"):
            return "utf-16"
        if b"\0" in content[:2]:
            return "utf-16-le" if content[0] else "utf-16-be"
        content.decode()
    except OSError:
        return None
    except UnicodeError:
        return "latin-1"  # a stray accent in a comment
    return "utf-8-sig"

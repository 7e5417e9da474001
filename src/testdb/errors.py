"""The errors that testdb raises, and the removal of passwords from them."""

import json
import re
from collections.abc import Sequence
from typing import Any
from urllib.parse import quote

_URL_PASSWORD = re.compile(r"(://[^\s:/@]*:)\S+(@)")
_KEYWORD_PASSWORD = re.compile(r"""(?i)(password=)('[^']*'|"[^"]*"|[^\s&]+)""")
_ORDINARY_WORDS = re.compile("postgres|postgresql|password|test|testdb|root|admin|user|pass")


class TestdbError(Exception):
    """Says what failed (the summary), then why and what to do (the details)."""

    __test__ = False  # pytest would collect it by its name
    remedies: tuple[dict[str, Any], ...] = ()  # settings that might cure it, the best first

    def __init__(self, summary: str, *details: str) -> None:
        self.summary = redact(summary)
        self.details = tuple(line for text in details for line in redact(text).splitlines())
        super().__init__(self.summary, *self.details)

    def __str__(self) -> str:
        return "\n  ".join((self.summary, *self.details))


class SettingsError(TestdbError):
    """A setting, an argument or a file that cannot be used as it is."""


class ChoiceError(SettingsError):
    """There are several of something, and a setting has to name one."""

    def __init__(self, summary: str, setting: str, values: Sequence[str | list[str]]) -> None:
        lines = (f"  {setting} = {json.dumps(value, ensure_ascii=False)}" for value in values)
        super().__init__(summary, "Choose one in testdb.toml or [tool.testdb]:", *lines)
        self.remedies = tuple({setting: value} for value in values)


class ServerError(TestdbError):
    """The server cannot be started, reached or used."""


class UnknownDatabaseError(TestdbError, KeyError):
    """`Database["name"]` with a name that the project does not have."""


class IsolationWarning(UserWarning):
    """A test left something behind that testdb had to clear away."""


def is_an_ordinary_word(password: str) -> bool:
    """Hiding such a password would garble ordinary sentences, and so give it away."""
    return len(password) < 4 or bool(_ORDINARY_WORDS.fullmatch(password))


def redact(text: str, *passwords: str) -> str:
    """Hide what looks like a password, and the given passwords wherever they stand."""
    for password in passwords:
        if is_an_ordinary_word(password):
            continue
        for form in {password, quote(password, safe="", errors="replace")}:
            text = re.sub(rf"(?<!\w){re.escape(form)}(?!\w)", "***", text)
    return _KEYWORD_PASSWORD.sub(r"\1***", _URL_PASSWORD.sub(r"\1***\2", text))

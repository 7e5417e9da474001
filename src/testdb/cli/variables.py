"""The parts of `testdb env` that do without Typer, which imports pydantic to parse arguments."""

import os
from dataclasses import dataclass
from pathlib import Path

from testdb import exports, shortcut, urls
from testdb.cli import output
from testdb.progress import printable

GLOBALS_WITH_A_VALUE = {"-C": "directory", "--directory": "directory", "--server": "server"}
_ENV_WITH_A_VALUE = {"-f": "format", "--format": "format", "--driver": "driver"}


@dataclass
class Request:
    """What a command line asks of `env`, as far as a glance can tell."""

    directory: str = "."
    server: str | None = None
    format: str = "sh"
    driver: str | None = None
    plain: bool = True  # there is nothing else on it

    @classmethod
    def read(cls, arguments: list[str]) -> "Request | None":
        """None if the command is another."""
        request, is_env, words = cls(), False, iter(arguments)
        for word in words:
            name, equals, value = word.partition("=") if word[:2] == "--" else (word, "", "")
            if field := (_ENV_WITH_A_VALUE if is_env else GLOBALS_WITH_A_VALUE).get(name):
                setattr(request, field, value := value if equals else next(words, ""))
                request.plain &= bool(value)
            elif not is_env and not word.startswith("-"):
                if word != "env":
                    return None
                is_env = True
            elif is_env and word == "--json":
                request.format = "json"
            elif is_env or word not in ("-q", "--quiet"):
                request.plain = False
        return request if is_env else None

    def answer_quickly(self) -> bool:
        if not (
            self.plain and self.format in exports.FORMATS and self.driver in (None, *urls.DRIVERS)
        ):
            return False
        answer = shortcut.recall(Path(self.directory), self.server)
        if answer:
            show(answer, self.format, self.driver)
        return answer is not None

    @property
    def failing_statement(self) -> str | None:
        format = self.format.lower()
        return exports.FAILURES.get(format if format in exports.FORMATS else "sh")


def show(answer: shortcut.Answer, format: str, driver: str | None) -> None:
    values = exports.variables(answer.address, driver or answer.driver, answer.table, os.environ)
    if answer.warning:
        output.say(f"warning: {printable(answer.warning)}", "yellow")
    if format == "github":  # the runner reads commands from stderr too; stdout goes to the file
        for mask in exports.github_masks(answer.address.password):
            output.say(mask)
    output.data(exports.render(values, format))

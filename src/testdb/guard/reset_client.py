"""Asks the `testdb run` around this process to reset a database."""

from __future__ import annotations

import atexit
import json
import os
import selectors
import threading
from typing import Any
from urllib.parse import urlsplit

from .policy import AdviceError

VARIABLE = "TESTDB_RESET_URL"
PROJECT_VARIABLE = "_TESTDB_RUN_OF"  # the root of the project that the run belongs to


_open: dict[tuple[object, ...], Any] = {}  # connections that are kept alive


def post(url: str, content: dict[str, Any] | None = None) -> dict[str, Any]:
    """Never through a proxy, and no error repeats the URL with its secret."""
    from http.client import HTTPConnection, HTTPException

    try:
        parts = urlsplit(url)
        owner = (os.getpid(), threading.get_ident(), parts.port)
        connection = _open.pop(owner, None) or HTTPConnection("127.0.0.1", parts.port, timeout=600)
        if connection.sock and _is_ended(connection.sock):
            connection.close()  # the request opens it again
        try:
            connection.request("POST", parts.path, None if content is None else json.dumps(content))
            connection.sock.settimeout(600 if content is None else None)  # that may start a build
            response = connection.getresponse()
            answer: dict[str, Any] = json.loads(response.read())
        except BaseException:
            connection.close()
            raise
        _open[owner] = connection
    except (OSError, ValueError, HTTPException):
        raise AdviceError(
            f"the `testdb run` that set {VARIABLE} does not answer",
            "It has ended, and its database with it. Start another, or unset the variable.",
        ) from None
    if response.status != 200:
        what = "the reset failed" if content is None else "testdb cannot supply the test database"
        raise AdviceError(what, str(answer.get("error")))
    return answer


def _is_ended(idle: Any) -> bool:
    with selectors.DefaultSelector() as selector:
        selector.register(idle, selectors.EVENT_READ)
        return bool(selector.select(0))


@atexit.register
def _close_all() -> None:
    while _open:
        _open.popitem()[1].close()

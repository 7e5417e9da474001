"""Asks the `testdb run` around this process to reset a database."""

from __future__ import annotations

import json
from typing import Any
from urllib.parse import urlsplit

from .policy import AdviceError

VARIABLE = "TESTDB_RESET_URL"
PROJECT_VARIABLE = "_TESTDB_RUN_OF"  # the root of the project that the run belongs to


def post(url: str) -> dict[str, Any]:
    """Never through a proxy, and no error repeats the URL with its secret."""
    from http.client import HTTPConnection, HTTPException

    try:
        parts = urlsplit(url)
        connection = HTTPConnection("127.0.0.1", parts.port, timeout=600)
        try:
            connection.request("POST", parts.path)
            response = connection.getresponse()
            answer: dict[str, Any] = json.loads(response.read())
        finally:
            connection.close()
    except (OSError, ValueError, HTTPException):
        raise AdviceError(
            f"the `testdb run` that set {VARIABLE} does not answer",
            "It has ended, and its database with it. Start another, or unset the variable.",
        ) from None
    if response.status != 200:
        raise AdviceError("the reset failed", str(answer.get("error")))
    return answer

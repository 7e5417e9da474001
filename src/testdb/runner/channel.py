"""The runner's line to testdb."""

from __future__ import annotations

import os
import queue
from typing import Any, BinaryIO, TextIO

from . import messages

requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
_answers: TextIO


def take_over_streams() -> BinaryIO:
    """Returns the requests. The project gets an empty stdin, and its stdout joins stderr."""
    global _answers
    incoming, _answers = os.fdopen(os.dup(0), "rb", buffering=0), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    return incoming


def tell(message: messages.Message) -> None:
    _answers.write(f"\n{messages.encode(message)}\n")
    _answers.flush()

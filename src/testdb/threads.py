"""testdb's threads, locks and waits, which work whenever gevent patches the process.

The threads are the system's, so they run while a driver blocks. `threading` does not list them,
because gevent only repairs the lock of the import that calls `patch_all()` if it sees no other
thread. Every wait is built on one queue that gevent never replaces, and lets greenlets run.
"""

import _thread
import warnings
from _queue import Empty, SimpleQueue
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from typing import Generic, TypeVar

from testdb import clock

T = TypeVar("T")

_POLL = 0.001  # seconds
_started_here: set[int] = set()  # these threads have no greenlets to make way for


class Queue(Generic[T]):
    def __init__(self) -> None:
        self._items: SimpleQueue[T] = SimpleQueue()
        self.put = self._items.put

    def get(self, timeout: float | None = None) -> T:
        """Raises TimeoutError."""
        with suppress(Empty):
            if not clock.gevent_patching("select") or _thread.get_native_id() in _started_here:
                return self._items.get(timeout=timeout)
            for _ in clock.attempts(float("inf") if timeout is None else timeout, _POLL):
                with suppress(Empty):
                    return self._items.get_nowait()
        raise TimeoutError


class Lock:
    def __init__(self) -> None:
        self._token: Queue[None] = Queue()
        self._token.put(None)

    def __enter__(self) -> None:
        self._token.get()

    def __exit__(self, *_: object) -> None:
        self._token.put(None)


class Event:
    def __init__(self) -> None:
        self.is_set = False
        self._token: Queue[None] = Queue()

    def set(self) -> None:
        self.is_set = True
        self._token.put(None)

    def wait(self, timeout: float | None = None) -> bool:
        if not self.is_set:
            with suppress(TimeoutError):
                self._token.put(self._token.get(timeout))  # back, for whoever else waits
        return self.is_set


class Task(Generic[T]):
    def __init__(self, work: Callable[[], T]) -> None:
        self.done = Event()
        self._work = work
        self._error: BaseException | None = None

    def run(self) -> None:
        try:
            self._result = self._work()
        except BaseException as error:
            self._error = error
        self.done.set()

    def result(self) -> T:
        """Waits, and raises what the work raised."""
        self.done.wait()
        if self._error:
            raise self._error
        return self._result


class Executor:
    """Runs tasks in turn, in one thread that starts with the first."""

    def __init__(self) -> None:
        self._tasks: Queue[Callable[[], None] | None] | None = None

    def submit(self, work: Callable[[], T]) -> Task[T]:
        if not self._tasks:
            self._tasks = Queue()
            start(partial(_run_all, self._tasks))
        task = Task(work)
        self._tasks.put(task.run)
        return task

    def close(self) -> None:
        """The thread ends after the tasks that it has."""
        if self._tasks:
            self._tasks.put(None)
        self._tasks = None


def _run_all(tasks: Queue[Callable[[], None] | None]) -> None:
    while run := tasks.get():
        run()


def start(work: Callable[[], T]) -> Task[T]:
    """In a new thread, for which the process does not wait as it exits."""
    task = Task(work)

    def run() -> None:
        _started_here.add(_thread.get_native_id())
        task.run()
        _started_here.discard(_thread.get_native_id())

    if gevent := clock.gevent_patching("_thread"):
        gevent.monkey.get_original("_thread", "start_new_thread")(run, ())
    else:
        _thread.start_new_thread(run, ())
    return task


def starting_child() -> AbstractContextManager[object]:
    """gevent's `Popen` forks from Python, which warns of other threads even if an exec follows."""
    if clock.gevent_patching("subprocess"):
        return warnings.catch_warnings(action="ignore", category=DeprecationWarning)
    return nullcontext()


def start_for_child(work: Callable[[], object]) -> None:
    """For work that waits on a `Popen`. One of gevent's only works in the thread that made it."""
    if gevent := clock.gevent_patching("subprocess"):
        gevent.spawn(work)
    else:
        start(work)

"""Serves the reset URLs on loopback, for as long as `testdb run` lives."""

import hmac
import io
import json
import secrets
import socket
import socketserver
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

from testdb import clock, threads
from testdb.errors import TestdbError, redact
from testdb.isolation.resets import Answer, NothingHeldError, Resettable, UnknownActionError
from testdb.progress import log

_LARGEST_REQUEST = 1 << 17  # bytes, with its headers
_TO_SEND = 10  # seconds that a client has for a whole request
_KEPT_ALIVE = 3600  # seconds between the requests of a client that knows the secret


class ResetServer(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 256

    def __init__(self, databases: list[Resettable]) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self._databases = {secrets.token_hex(16): database for database in databases}
        self.urls = [f"http://127.0.0.1:{self.server_address[1]}/{key}" for key in self._databases]
        threads.start(self._serve)

    def find(self, secret: str) -> Resettable | None:
        given = secret.encode(errors="replace")
        matching = (
            d for key, d in self._databases.items() if hmac.compare_digest(key.encode(), given)
        )
        return next(matching, None)

    def close(self) -> None:
        threads.start(self.shutdown)  # it takes half a second
        for database in self._databases.values():
            database.close()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A client went away, or sent too much. There is nobody to tell."""

    def _serve(self) -> None:
        with self:
            self.serve_forever()


class _BoundedInput(io.RawIOBase):
    """A socket's timeout bounds each read, which a slow client could string out for ever."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self.allow(_TO_SEND)

    def allow(self, seconds: float) -> None:
        self._deadline, self._room = clock.now() + seconds, _LARGEST_REQUEST

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        left = self._deadline - clock.now()
        if left <= 0 or self._room <= 0:
            raise TimeoutError
        self._connection.settimeout(left)
        size = self._connection.recv_into(buffer)
        self._deadline = min(self._deadline, clock.now() + _TO_SEND)
        self._room -= size
        return size


class _Handler(BaseHTTPRequestHandler):
    server: ResetServer
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    wbufsize = -1  # so that an answer leaves in one piece

    def setup(self) -> None:
        super().setup()
        self.rfile.close()
        self._input = _BoundedInput(self.connection)
        self.rfile = io.BufferedReader(self._input)

    def handle_expect_100(self) -> bool:
        accepted = super().handle_expect_100()
        self.wfile.flush()
        return accepted

    def do_POST(self) -> None:
        secret, slash, rest = self.path.partition("?")[0].strip("/").partition("/")
        database = self.server.find(secret)
        if not database:
            self._refuse(HTTPStatus.NOT_FOUND, "this is not a reset URL of this run")
        elif self.command != "POST":
            self._refuse(HTTPStatus.METHOD_NOT_ALLOWED, "only POST resets a database")
        elif not self._skip_body():
            self._refuse(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, "a reset needs no body")
        else:
            self._send(*_perform(database, slash + rest, self._body))
            self._input.allow(_KEPT_ALIVE)

    do_GET = do_HEAD = do_PUT = do_PATCH = do_DELETE = do_OPTIONS = do_POST

    def log_message(self, format: str, *args: Any) -> None:
        """The path holds the secret."""

    def _skip_body(self) -> bool:
        """False for one that is too large, or that does not all arrive."""
        self._body = b""
        try:
            if "Transfer-Encoding" not in self.headers:
                return self._skip(int(self.headers.get("Content-Length", 0)))
            while size := int(self.rfile.readline().partition(b";")[0], 16):
                if not self._skip(size + 2):
                    return False
            return self._skip(2)
        except ValueError:
            return False

    def _skip(self, size: int) -> bool:
        self._body = self.rfile.read(size) if 0 <= size <= _LARGEST_REQUEST // 2 else b""
        return len(self._body) == size

    def _refuse(self, status: HTTPStatus, reason: str) -> None:
        self.close_connection = True
        self._send(status, {"error": reason})

    def _send(self, status: HTTPStatus, answer: Answer) -> None:
        body = json.dumps(answer).encode() + b"\n"
        self.send_response_only(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        if status == HTTPStatus.METHOD_NOT_ALLOWED:
            self.send_header("Allow", "POST")
        if self.close_connection:
            self.send_header("Connection", "close")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)


def _perform(database: Resettable, path: str, body: bytes) -> tuple[HTTPStatus, Answer]:
    try:
        return HTTPStatus.OK, database.perform(path, body)
    except UnknownActionError:
        return HTTPStatus.NOT_FOUND, {"error": "add /hold, /release or nothing to the reset URL"}
    except NothingHeldError:
        return HTTPStatus.CONFLICT, {"error": "no layer is held, so there is none to release"}
    except Exception as error:
        cause = str(error) if isinstance(error, TestdbError) else redact(repr(error))
        # Said here too, since a bare `await fetch(...)` does not look at the status.
        log.warning('could not reset "%s": %s', database.entry.name, " ".join(cause.split()))
        return HTTPStatus.INTERNAL_SERVER_ERROR, {"error": cause}

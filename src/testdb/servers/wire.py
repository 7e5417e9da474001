"""One query against the local server with no driver, whose import costs more than all of `env`."""

import hashlib
import socket
import struct
from io import BufferedReader

from testdb.urls import Address

_PROTOCOL = 3 << 16
_LOGGED_IN, _MD5 = 0, 5


def md5_verifier(user: str, password: str) -> str:
    """MD5 halves the cost of a connection, and 160 random bits cannot be guessed from it."""
    return _md5((password + user).encode())


def _md5(content: bytes) -> str:
    return "md5" + hashlib.md5(content, usedforsecurity=False).hexdigest()


def first_value(address: Address, query: str) -> str | None:
    """The first column of the first row, or None if anything at all is amiss."""
    try:
        with socket.create_connection((address.host, address.port), timeout=2) as server:
            login = f"user\0{address.user}\0database\0{address.database}\0\0".encode()
            server.sendall(_message(b"", struct.pack("!I", _PROTOCOL) + login))
            with server.makefile("rb") as answers:
                return _converse(server, answers, address, query)
    except (OSError, ValueError, struct.error):
        return None


def _converse(
    server: socket.socket, answers: BufferedReader, address: Address, query: str
) -> str | None:
    while True:
        kind, length = struct.unpack("!cI", answers.read(5))
        if kind in b"EC" or not 4 <= length < 2**20:
            return None
        body = answers.read(length - 4)
        if kind == b"R" and (method := int.from_bytes(body[:4])) != _LOGGED_IN:
            if method != _MD5:
                return None
            secret = md5_verifier(address.user, address.password)[3:].encode()
            server.sendall(_message(b"p", _md5(secret + body[4:]).encode() + b"\0"))
        elif kind == b"Z":
            server.sendall(_message(b"Q", query.encode() + b"\0") + _message(b"X", b""))
        elif kind == b"D":
            return body[6:].decode()


def _message(kind: bytes, body: bytes) -> bytes:
    return kind + struct.pack("!I", len(body) + 4) + body

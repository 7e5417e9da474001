"""Keeps a database at its baseline. Front ends need nothing but these names."""

from testdb.isolation.clones import Clones
from testdb.isolation.worker import Worker

__all__ = ["Clones", "Worker"]

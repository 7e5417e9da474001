"""Watches what each statement does, from inside its own session and transaction."""

from .observer import Observer

__all__ = ["Observer"]

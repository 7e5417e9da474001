"""The way out of a restore in place."""


class NeedsCopyError(Exception):
    """Restoring in place cannot be proven enough, or would cost more than a copy."""

    def __init__(self, reason: str, changed: bool = True) -> None:
        super().__init__(reason)
        self.changed = changed  # whether something is known to have been committed

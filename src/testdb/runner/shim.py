"""What stands on PATH in place of psql and its like."""

from __future__ import annotations

import sys

from ..guard import clients, policy
from .tracing import reads


def main() -> None:
    policy.current = policy.Policy.inherited()
    words = sys.argv[2:]
    if policy.current and policy.current.mode == policy.BUILD:
        for word in words[1:]:
            reads.read_if_projects(word.split("=")[-1])
    clients.run(words)

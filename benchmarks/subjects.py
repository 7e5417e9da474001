"""The projects that are measured, and the table of results."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

SCRIPTS = Path(sys.executable).parent
# One test's work: two inserts and a count.
WORK = (
    "INSERT INTO t0 (name) VALUES (random())",
    "INSERT INTO t1 (name, parent_id) SELECT random(), max(id) FROM t0",
    "SELECT count(*) FROM t1",
)
_MODELS = """
import sqlalchemy as sa

metadata = sa.MetaData()
for n in range({tables}):
    sa.Table(
        f"t{{n}}",
        metadata,
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("name", sa.Text, unique=True),
        sa.Column("parent_id", sa.ForeignKey(f"t{{max(n - 1, 0)}}.id"), index=True),
    )
"""
_ENV = """
import os
import sqlalchemy as sa
from alembic import context
from models import metadata

with sa.create_engine(os.environ["DATABASE_URL"]).connect() as connection:
    context.configure(connection=connection, target_metadata=metadata)
    with context.begin_transaction():
        context.run_migrations()
"""
_REVISION = """
import sqlalchemy as sa
from alembic import op

revision, down_revision = "r{n}", {parent}

def upgrade():
    op.create_table(
        "t{n}",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("name", sa.Text, unique=True),
        sa.Column("parent_id", sa.Integer, sa.ForeignKey("t{before}.id"), index=True),
    )

def downgrade():
    op.drop_table("t{n}")
"""


@dataclass
class Subject:
    """An Alembic project with a revision for each table."""

    root: Path
    tables: int
    seed_megabytes: int = 0

    def __post_init__(self) -> None:
        self.write(
            "alembic.ini",
            "[alembic]\nscript_location = migrations\nprepend_sys_path = .\npath_separator = os\n",
        )
        self.write("models.py", _MODELS.format(tables=self.tables))
        self.write("migrations/env.py", _ENV)
        statements = []
        for n in range(self.tables):
            before, parent = max(n - 1, 0), repr(f"r{n - 1}" if n else None)
            self.write(
                f"migrations/versions/r{n}.py", _REVISION.format(n=n, parent=parent, before=before)
            )
            statements.append(
                f"CREATE TABLE t{n} (id serial PRIMARY KEY, name text UNIQUE, parent_id int REFERENCES t{before});"
                f"CREATE INDEX ix_t{n}_parent_id ON t{n} (parent_id);"
            )
        self.write("schema.sql", "\n".join(statements))
        self.write(
            "testdb.toml", 'server = "local"\n' + 'after = "seed.sql"\n' * bool(self.seed_megabytes)
        )
        self.write(
            "seed.sql",
            "CREATE TABLE seeds (id int PRIMARY KEY, pad text); INSERT INTO seeds SELECT n, repeat('x', 190)"
            f" FROM generate_series(1, {self.seed_megabytes * 4300}) n",
        )

    @property
    def rounds(self) -> int:
        """For measurements that take seconds."""
        return 3 if self.tables < 100 else 1

    def write(self, path: str, text: str) -> None:
        (self.root / path).parent.mkdir(parents=True, exist_ok=True)
        (self.root / path).write_text(text)

    def run(self, command: str, **variables: str) -> str:
        environment = {**os.environ, **variables, "PATH": f"{SCRIPTS}:{os.environ['PATH']}"}
        result = subprocess.run(
            command, shell=True, cwd=self.root, env=environment, capture_output=True, text=True
        )
        if result.returncode:
            raise RuntimeError(f"{command}\n{result.stdout[-3000:]}{result.stderr[-3000:]}")
        return result.stdout.strip()

    def time(self, command: str, **variables: str) -> float:
        return timed(lambda: self.run(command, **variables))


def timed(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


class Median(float):
    """Keeps the rounds that it is the median of."""

    rounds: Sequence[float]

    @classmethod
    def of(cls, rounds: Sequence[float]) -> "Median":
        median = cls(statistics.median(rounds))
        median.rounds = rounds
        return median


def in_turns(rounds: int, *sides: Callable[[], float]) -> list[Median]:
    """The sides take turns, so that a busy moment hits them alike."""
    samples = [[side() for side in sides] for _ in range(rounds)]
    return [Median.of(column) for column in zip(*samples, strict=True)]


class Results:
    def heading(self, title: str) -> None:
        print(f"\n{title}\n\n| what | beside | ratio (spread) | testdb | the peer | target |")
        print("|---|---|---|---|---|---|")

    def within(self, what: str, ours: float, peer: str, theirs: float, target: float) -> None:
        """The ratio is testdb's time over the peer's. Its spread is that of the single rounds."""
        ratio = f"**{_figure(ours / theirs)}**"
        if isinstance(ours, Median) and isinstance(theirs, Median):
            each = [a / b for a, b in zip(ours.rounds, theirs.rounds, strict=True)]
            ratio += f" ({_figure(min(each))} to {_figure(max(each))})"
        verdict = f"{target:g}" + ("" if ours / theirs <= target else ", missed")
        cells = [what, peer, ratio, duration(ours), duration(theirs), verdict]
        print(f"| {' | '.join(cells)} |", flush=True)

    def memory(self, what: str, megabytes: float, limit: int) -> None:
        verdict = f"{limit} MB" + ("" if megabytes < limit else ", missed")
        print(f"| {what} | | | {megabytes:.0f} MB | | {verdict} |")


def _figure(ratio: float) -> str:
    return f"{ratio:.2f}" if ratio >= 0.1 else f"{ratio:.2g}"


def duration(seconds: float) -> str:
    if seconds >= 1:
        return f"{seconds:.2f} s" if seconds < 10 else f"{seconds:.1f} s"
    return f"{seconds * 1000:.3g} ms"

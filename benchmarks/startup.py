"""What a developer waits for most: one test, and an editor's discovery of the tests."""

import json

from benchmarks.subjects import Results, Subject, in_turns
from benchmarks.suites import OURS, PYTEST

# As in an app's suite, the conftest imports the models and makes an engine.
_CONFTEST = """
import os, pytest, sqlalchemy as sa
import models
engine = sa.create_engine(os.environ["TESTDB_URL"].replace("ql:", "ql+psycopg:"))
@pytest.fixture
def db(request):
    if os.environ.get("ISOLATED"):
        request.getfixturevalue("testdb")
    with engine.connect() as connection:
        yield connection
"""
_TEST = """
def test_it(db):
    db.exec_driver_sql("INSERT INTO t0 DEFAULT VALUES")
    db.commit()
"""


def measure(subject: Subject, results: Results) -> None:
    subject.write("one/conftest.py", _CONFTEST)
    subject.write("one/test_one.py", _TEST)
    ready = json.loads(subject.run("testdb env --json"))
    for what, options, target in (
        ("pytest with one test, server up", "", 1.3),
        ("`pytest --collect-only`", "--collect-only", 1.15),
    ):
        arguments = f"-o pythonpath=. {options} one"
        ours, theirs = in_turns(
            11,
            lambda arguments=arguments: subject.time(f"{OURS} {arguments}", ISOLATED="1"),
            lambda arguments=arguments: subject.time(f"{PYTEST} {arguments}", **ready),
        )
        results.within(what, ours, "without the plugin", theirs, target)
    subject.run("testdb up")

"""Pairs of models and migrations that do or do not describe one schema. All are model-labelled."""

import json
from pathlib import Path

import pytest

import testdb
from tests.drift_check.more_cases import CASES as MORE
from tests.support.projects import Project

PAIRS = json.loads((Path(__file__).parent / "cases.json").read_text())
QUICK = PAIRS[::11]  # each takes an interpreter's start, so the rest run with the slow tests
CASES = [
    *(pytest.param(case, marks=[] if case in QUICK else pytest.mark.slow) for case in PAIRS),
    *(pytest.param(case, marks=pytest.mark.slow) for case in MORE),
]


@pytest.mark.core
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_case(case, tmp_path, server):
    # Syntax that a server is too old for has no verdict there, and the newest is always run.
    too_old = server.major < case.get("since", 0)
    project = Project(tmp_path, None, "shop").with_alembic(
        *case["migration"], models=case["models"]
    )
    report = testdb.drift(project.root, server=server.url())
    if too_old:
        assert [finding.check for finding in report.drift] == ["history"]
        return
    assert report.ok != case["drift"], report
    assert not report.remarks
    assert all(finding.check == "models" for finding in report.findings), report
    assert (case.get("mention") or "") in str(report)
    assert server.databases() == set()

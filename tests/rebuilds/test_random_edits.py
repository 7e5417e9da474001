"""After any run of edits, the template is what a build from nothing gives."""

import os
import random
import re

import pytest

# TESTDB_EDIT_SEEDS=100 makes a longer search of it.
SEEDS = range(int(os.environ.get("TESTDB_EDIT_SEEDS", "1")))
EDITS = 12
# Each number that ends in 00 is one that an edit may change.
RULES = """
    import enum, functools
    WIDTH, UNUSED = 100, 200
    LIMITS = {"a": 300, "b": 400}
    REGISTRY = []
    class Kind(enum.Enum):
        first = 500
    class Base:
        size = 600
        def area(self): return self.size + 700
        def unused(self): return 800
    class Child(Base):
        pass
    def scaled(factor=900): return factor + _offset()
    def _offset(): return 1000
    @functools.cache
    def cached(): return 1100
    def register(function): REGISTRY.append(function)
    @register
    def plugin(): return 1200
    def from_file(): return open("data.txt").read()
    import elsewhere
"""
ELSEWHERE = [
    "rules.WIDTH += 1",
    "rules.LIMITS['b'] += 1",
    "rules.Child.size = rules.Base.size + 1",
    "rules.Child.area = lambda self: 1300",
    "rules.register(lambda: 1400)",
    "def view(): return 1500",
    "# a remark",
]
USES = [
    "rules.WIDTH",
    "rules.LIMITS['b']",
    "rules.Kind.first.value",
    "rules.Child().area()",
    "rules.scaled()",
    "rules.cached()",
    "sum(each() for each in rules.REGISTRY)",
    "rules.from_file()",
    "1600",
]


def alembic_step(shop, number, use):
    table = f"f'CREATE TABLE t{number} AS SELECT {{value}} AS n'"
    shop.revision(number, f"value = {use}\nop.execute({table})", top="import rules")
    return f"migrations/versions/r{number}.py"


def django_step(shop, number, use):
    table = f"f'CREATE TABLE t{number} AS SELECT {{value}} AS n'"
    top = f"import rules\ndef fill(apps, editor):\n    value = {use}\n    editor.execute({table})"
    shop.migration(number, "migrations.RunPython(fill)", top=top)
    return f"shop/migrations/{number:04}_step.py"


def change_a_number(rng, file):
    text = file.read_text()
    if numbers := list(re.finditer(r"\b\d+00\b", text)):
        at = rng.choice(numbers).start()
        file.write_text(f"{text[:at]}{rng.randint(1, 9)}{text[at:]}")


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("kind", "add"), [("alembic", alembic_step), ("django", django_step)])
def test_random_edits_leave_it_as_a_build_from_nothing_would(request, kind, add, seed):
    shop, rng = request.getfixturevalue(f"{kind}_shop"), random.Random(f"{kind}{seed}")
    root = shop.project.root
    shop.write("rules.py", RULES)
    shop.write("elsewhere.py", "import rules\n")
    shop.write("data.txt", "1700")
    steps = [add(shop, number, use) for number, use in enumerate(rng.sample(USES, 5), 3)]
    shop.ran()
    resumed = 0
    for _ in range(EDITS):
        edit = rng.choice(["number", "number", "number", "elsewhere", "add", "rewrite", "remove"])
        if edit == "number":
            change_a_number(rng, root / rng.choice([*["rules.py"] * 4, "elsewhere.py", "data.txt"]))
        elif edit == "elsewhere":
            shop.append("elsewhere.py", rng.choice(ELSEWHERE))
        elif edit == "add" or not steps:
            steps.append(add(shop, len(steps) + 3, rng.choice(USES)))
        elif edit == "rewrite":
            add(shop, rng.randrange(len(steps)) + 3, rng.choice(USES))
        else:
            (root / steps.pop()).unlink()
        resumed += len(shop.ran()) < len(steps) + 2
        shop.check()
    assert resumed

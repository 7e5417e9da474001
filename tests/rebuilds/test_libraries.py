"""Which revisions run again when an installed library gets a new version."""

import shutil
import sys

import pytest

from tests.support.servers import value

COMMENT = "SELECT obj_description('orders'::regclass)"
NOTE = "op.execute(f\"COMMENT ON TABLE orders IS '{found}'\")"


@pytest.fixture
def install(alembic_shop, tmp_path):
    site = tmp_path / "site-packages"
    site.mkdir()
    alembic_shop.project.environment["PYTHONPATH"] = str(site)

    def install(name, version, code, requires=""):
        for old in (*site.glob(f"{name}-*"), *site.glob("__pycache__")):
            shutil.rmtree(old)
        (site / f"{name}.py").write_text(code)
        info = site / f"{name}-{version}.dist-info"
        info.mkdir()
        needs = f"Requires-Dist: {requires}\n" if requires else ""
        (info / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n{needs}")

    return install


def test_a_library_that_no_revision_used_runs_none_again(alembic_shop, install):
    shop = alembic_shop
    pattern = "import re\nP = re.compile('a')\n"  # one object, which both of them hold
    install("mailer", 1, pattern + "def send(): pass")
    shop.write("rules.py", pattern)
    shop.revision(3, "import rules\nassert rules.P")
    shop.append("views.py", "import mailer\nmailer.send()")
    shop.ran()
    install("mailer", 2, pattern + "def send(): return 2")
    # Before 3.12, Python cannot say which functions run.
    assert shop.ran() == ([] if sys.version_info >= (3, 12) else ["r1", "r2", "r3"])
    assert "mailer went from 1 to 2" in shop.said


# The library, what rules.py makes of it, and what a revision makes of that.
USES = {
    "a constant": ("N = {}", "import sizes", "rules.sizes.N"),
    "a class's attribute": ("class A: N = {}", "from sizes import A\nclass B(A): pass", "rules.B.N"),
    "an object": ("class A: pass\nONE = A()\nONE.n = {}", "from sizes import ONE\nALL = [ONE]", "[*rules.ALL][0].n"),
    "code that another calls": ("import outer\nouter.ALL.append(lambda: {})", "import sizes, outer", "rules.outer.run()"),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("kind", USES)
def test_a_library_that_a_revision_used_runs_it_again(alembic_shop, install, kind):
    shop, (library, rules, expression) = alembic_shop, USES[kind]
    install("outer", 1, "ALL = []\ndef run(): return ALL[0]()")
    shop.write("rules.py", rules)
    shop.revision(3, f"found = {expression}\n{NOTE}", top="import rules")
    for version in (1, 2):
        install("sizes", version, library.format(version))
        assert "r3" in shop.ran()
        assert value(shop.url, COMMENT) == str(version)


@pytest.mark.slow
def test_so_does_one_that_it_requires(alembic_shop, install):
    shop = alembic_shop
    install("outer", 1, "from sizes import N", requires="Sizes>=1; extra == 'more'")
    shop.revision(3, f"found = outer.N\n{NOTE}", top="import outer")
    for version in (1, 2):
        install("sizes", version, f"N = {version}")
        assert "r3" in shop.ran()


@pytest.mark.slow
def test_so_does_one_whose_new_version_patches_sqlalchemy(alembic_shop, install):
    shop = alembic_shop
    install("mailer", 1, "")
    shop.append("views.py", "import mailer")
    shop.ran()
    compiler = "from sqlalchemy.dialects.postgresql.base import PGTypeCompiler as C"
    install("mailer", 2, f"{compiler}\nC.visit_text = lambda *_, **__: 'varchar'")
    assert shop.ran() == ["r1", "r2"]
    shop.check()

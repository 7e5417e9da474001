"""The merge check on Django's migrations."""

import re

import pytest

from tests.drift_check.django_shop import Shop

pytestmark = pytest.mark.slow
MODELS = """
    class Maker(models.Model):
        name = models.TextField()

    class Item(models.Model):
        maker = models.ForeignKey(Maker, models.CASCADE)
        name = models.CharField(max_length=40)
        size = models.IntegerField(null=True)
"""
EVERYTHING = ("--base", "main", "--roundtrip", "--hazards")


@pytest.fixture
def shop(hosted, merge):
    made = Shop(hosted, MODELS)
    merge()
    return made


def failing(findings, check):
    return [f for f in findings if (f["severity"], f["check"]) == ("drift", check)]


def test_drift_sees_what_raw_sql_left_behind_and_only_notes_what_needs_raw_sql(shop):
    shop.project.append("settings.py", "INSTALLED_APPS += ['plain']")
    shop.project.write(
        "plain/models.py", "from django.db import models\nclass P(models.Model): pass"
    )
    unmanaged = """
        class Report(models.Model):
            class Meta:
                managed = False
    """
    shop.models(MODELS.replace("size = ", "# ") + re.sub("(?m)^    ", "", unmanaged))
    shop.migration(
        "0002_raw",
        """
        migrations.CreateModel("Report", [("id", models.AutoField(primary_key=True))], {"managed": False}),
        migrations.RunSQL("CREATE TABLE shop_report (anything text)"),
        migrations.RunSQL("ALTER TABLE shop_item ALTER name DROP NOT NULL"),
        migrations.RunSQL("CREATE VIEW names AS SELECT name FROM shop_maker"),
        migrations.SeparateDatabaseAndState(state_operations=[migrations.RemoveField("item", "size")]),
        """,
    )
    assert {(f["id"], f["severity"], f["file"]) for f in shop.drift()} == {
        ("column:shop_item.name", "drift", "shop/models.py"),
        ("column:shop_item.size", "drift", "shop/models.py"),
        ("view:names", "note", ""),
    }


def test_a_field_or_index_that_the_state_holds_twice_does_not_hide_what_raw_sql_did(hosted):
    models = """
        class Price(models.IntegerField):
            def contribute_to_class(self, model, name):
                model.add_to_class(f"{name}_currency", models.TextField(db_index=True))
                super().contribute_to_class(model, name)

        class Item(models.Model):
            price = Price()

            class Meta:
                indexes = [models.Index(fields=["price"], name="by_price")]
    """
    shop = Shop(hosted, models)
    [first] = hosted.root.glob("shop/migrations/0001*.py")
    first.write_text(re.sub(r".*price_currency.*\n", "", first.read_text()))
    declared = 'migrations.AddField("item", "price_currency", models.TextField(db_index=True))'
    raw = 'migrations.RunSQL("ALTER TABLE shop_item ALTER price_currency DROP NOT NULL")'
    shop.migration("0002_raw", f"migrations.SeparateDatabaseAndState([{raw}], [{declared}])")
    shop.migration("0003_again", 'migrations.RenameIndex("item", "by_price", old_fields=["price"])')
    assert [f["id"] for f in shop.drift()] == ["column:shop_item.price_currency"]


def test_the_projects_own_makemigrations_decides_what_is_a_change(shop):
    shop.models(MODELS.replace("TextField()", "TextField(help_text='Its name')"))
    assert [f["id"] for f in shop.drift()] == ["column:shop_maker.name"]
    command = """
        from django.core.management import CommandError
        from django.core.management.commands import makemigrations

        class Command(makemigrations.Command):
            def handle(self, *labels, **options):
                if not options["name"]:
                    raise CommandError("Give it a name.")
                super().handle(*labels, **options)

            def write_migration_files(self, changes):
                super().write_migration_files({})
    """
    shop.project.write("shop/management/commands/makemigrations.py", command)
    assert shop.drift(status=0) == []


@pytest.mark.core
def test_hazards_are_placed_at_their_operations_with_advice_in_djangos_terms(shop):
    file = shop.migration(
        "0002_more",
        """
        migrations.AddField("item", "stock", models.IntegerField(default=0)),
        migrations.AlterField("maker", "name", models.TextField(db_index=True)),
        # testdb: accept loses_data because nothing reads it
        migrations.RemoveField("item", "size"),
        """,
    )
    code = """
        def tidy(apps, editor):
            apps.get_model("shop", "Maker").objects.filter(name="100% gone").delete()
    """
    shop.migration("0003_tidy", "migrations.RunPython(tidy)", top=code)
    findings = shop.drift(*EVERYTHING)
    found = {f["hazard"]: f for f in failing(findings, "hazards")}
    assert {kind: f["table"] for kind, f in found.items()} == {
        "breaks_running_code": "shop_item",
        "blocks": "shop_maker",
        "loses_data": "shop_maker",
    }
    lines = file.read_text().splitlines()
    assert "AlterField" in lines[found["blocks"]["line"] - 1]
    assert "CONCURRENTLY" in found["blocks"]["advice"]
    assert "db_default" in found["breaks_running_code"]["advice"]
    assert [f["table"] for f in findings if f["severity"] == "accepted"] == ["shop_item"]
    (irreversible,) = failing(findings, "roundtrip")
    assert irreversible["file"] == "shop/migrations/0003_tidy.py"


def test_a_merged_migration_may_be_squashed_but_not_edited(shop, merge):
    second = shop.migration("0002_sql", "migrations.RunSQL('SELECT 1')")
    merge()
    second.write_text(second.read_text().replace("'SELECT 1'", '"SELECT 1", "SELECT 2"'))
    shop.project.execute("python", "manage.py", "squashmigrations", "shop", "0002", "--noinput")
    shop.project.append("settings.py", "INSTALLED_APPS += ['django.contrib.sessions']")
    assert shop.drift(*EVERYTHING, status=0) == []
    next(second.parent.glob("*squashed*.py")).unlink()
    second.write_text(second.read_text().replace("SELECT 1", "SELECT 3"))
    assert [f["message"][-6:] for f in shop.drift("--base", "main")] == ["edited"]


@pytest.mark.core
def test_fix_writes_what_the_hazards_accept(shop):
    more = """
        stock = models.PositiveIntegerField(default=0)
        code = models.CharField(max_length=9, null=True, unique=True)
        seller = models.ForeignKey(Maker, models.CASCADE, null=True, related_name="+")

        class Meta:
            indexes = [models.Index(fields=["name"], name="by_name")]
            unique_together = [("maker", "name")]
            constraints = [models.CheckConstraint(condition=models.Q(size__gte=0), name="sized")]

    class Tag(models.Model):
        item = models.ForeignKey(Item, models.CASCADE)
    """
    shop.models(MODELS.replace("(null=True)", "(default=1)") + more)
    assert "Check it" not in shop.project.testdb("drift", "--fix").out
    (file,) = shop.project.root.glob("shop/migrations/0002*.py")
    assert all(name in file.read_text() for name in ("AddIndexConcurrently", "ValidateConstraint"))
    assert file.read_text().count("atomic = False") == 1
    shop.drift(*EVERYTHING, status=0)


def test_fix_says_what_has_no_safe_form_and_writes_the_plain_one_for_small_tables(shop):
    shop.project.configure(drift={"small": ["shop_*"]})
    required = "        rank = models.IntegerField(db_index=True)"
    shop.models(MODELS.replace("size =", "length =") + required)
    report = shop.project.testdb("drift", "--fix").out
    (file,) = shop.project.root.glob("shop/migrations/0002*.py")
    for text in (report, file.read_text()):
        assert "If it was renamed to length" in text
        assert "fails once the table has rows" in text
    assert "atomic" not in file.read_text()

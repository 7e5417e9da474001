from django.db import migrations


class Migration(migrations.Migration):
    dependencies = (("polls", "0001_initial"),)
    operations = (migrations.RunSQL("INSERT INTO polls_choice (name) VALUES ('tea'), ('coffee')"),)

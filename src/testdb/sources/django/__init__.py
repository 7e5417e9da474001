"""Django as a source: its own migrations, found from manage.py."""

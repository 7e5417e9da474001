"""Alembic as a source: the project's own env.py, unedited."""

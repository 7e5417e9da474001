"""The part of testdb that runs in the project's own interpreter.

It is loaded by path, where testdb may not be installed. So it uses relative imports only, runs on
Python 3.9, and needs nothing but what the project has: SQLAlchemy 1.3 or later, and Alembic.
"""

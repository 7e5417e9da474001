"""Reads SQL as PostgreSQL does, so that no comment or quoted text is taken for a command.

It is loaded by path into the project's interpreter: relative imports only, Python 3.9, and nothing
but the standard library.
"""

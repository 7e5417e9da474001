"""Keeps builds and tests away from the development databases.

Like the runner, it is loaded by path into the project's interpreter: relative imports only,
Python 3.9, and nothing but the standard library. It imports no driver, and patches each one when
the project does.
"""

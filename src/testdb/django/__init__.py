"""Has Django's tests use testdb's database: no migrating, and a restore in place of a flush.

It works below test runners, so Django's own, a project's and pytest-django all get it. Under
`testdb run` it is loaded by path like the guard, with the same limits. It never imports Django
before the project does.
"""

"""Has Django's tests use a copy of the template that matches them, and restore it for a flush.

It works below test runners, so Django's own, a project's and pytest-django all get it. Under
`testdb run` it is loaded by path like the guard, with the same limits. It never imports Django
before the project does.
"""

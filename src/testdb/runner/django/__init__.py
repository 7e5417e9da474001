"""Runs the project's manage.py."""

"""Runs the project's env.py."""

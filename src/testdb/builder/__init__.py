"""Runs a source in the project's interpreter: the plan, the process, its watchdog, and advice."""

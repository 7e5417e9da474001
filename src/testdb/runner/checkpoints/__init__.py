"""Tells what the steps of a history used, and whether that is still as it was.

`recording` watches the steps. `references` turns what ran into the names of the values that it
could reach. `snapshot` keeps the process as it was before the first step, and there `values`,
`objects` and `listeners` sum those values up.
"""

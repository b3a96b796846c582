"""Small studies with a known truth. Their data are closed forms, so they need no DOLFINx.

Each module has `STUDY`, the `COMMANDS` to run in its folder, and `tables()` by file name.
"""

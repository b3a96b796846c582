"""Small studies with a known truth. Their data need no DOLFINx.

Each module has `STUDY`, the `COMMANDS` to run in its folder, and `tables()` by file name.
Any further text files are in `FILES`.
"""

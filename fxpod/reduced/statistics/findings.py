"""What a check has found, as a value. `reports/findings.py` has the words for each kind."""

from typing import Any, NamedTuple


class Reading(NamedTuple):
    """A row of the model's sensors and, in a log, a time."""

    row: int
    time: float | None = None


class Finding:
    """A kind, and the numbers, names, places and readings that its sentence quotes."""

    __slots__ = ("facts", "kind")

    def __init__(self, kind: str, **facts: Any) -> None:
        self.kind, self.facts = kind, facts

    def __repr__(self) -> str:
        return f"Finding({self.kind!r}, {self.facts})"

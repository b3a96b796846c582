"""The mesh and the sets that the cards of an input file define."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import InputError, listing, printable
from fxpod.meshes.formats.abaqus.cards import Card, read_cards, until_end
from fxpod.meshes.formats.abaqus.elements import CONNECTORS, NO_CELLS, SIDES, element
from fxpod.meshes.formats.reading import STRIDE, at, axisymmetric, not_joined, numbering, redefined
from fxpod.meshes.formats.sets import Sets
from fxpod.meshes.raw import Block, Numbers, RawMesh

GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "INCLUDE"}
GENERATORS |= {"SYMMETRIC MODEL GENERATION"}
JOINTS = {"TIE", "CONTACT PAIR", "CONTACT", "MPC", "EQUATION", "RIGID BODY", "FASTENER"}
JOINTS |= {"EMBEDDED ELEMENT", "COUPLING", "KINEMATIC COUPLING", "DISTRIBUTING COUPLING"}
JOINTS |= {"SHELL TO SOLID COUPLING", "CYCLIC SYMMETRY MODEL"}
RESHAPING = {"MODEL CHANGE", "IMPERFECTION", "ADJUST", "ELEMENT PROGRESSIVE ACTIVATION"}


def read_abaqus(path: Path) -> RawMesh:
    """Read the mesh, with its element sets, materials, surfaces and node sets as groups."""
    cards, deck = list(read_cards(path)), _Deck()
    parts: dict[str, list[Card]] = {}
    counts, stream = Counter(card.keyword for card in cards), iter(cards)
    if counts["PART"] > 1 and not counts["INSTANCE"]:
        raise InputError("it has several parts, and no *INSTANCE that places them")
    for card in stream:
        if card.keyword == "PART":
            parts[card.options.get("NAME", "").upper()] = inside = until_end(card, stream)
            for inner in [] if counts["INSTANCE"] else inside:
                deck.add(inner, "")
        elif card.keyword == "INSTANCE":
            deck.place(card, parts, until_end(card, stream))
        else:
            deck.add(card, "")
    mesh = deck.mesh()
    # The format has no closing word, but a file that is cut among its elements has nodes to spare.
    if mesh.blocks and cards[-1].keyword == "ELEMENT":
        used = np.unique(np.concatenate([block.nodes.ravel() for block in mesh.blocks]))
        if spare := len(mesh.points) - len(used):
            doubt = (
                f"it may be cut short: it ends among its elements, and {spare} nodes are in none"
            )
            if not path.read_bytes().endswith((b"\n", b"\r", b"\0")):
                raise InputError(f"{doubt}. If it is whole, end its last line")
            mesh.warnings.append(doubt)
    mesh.warnings.extend(_passed_over(cards))
    return mesh


def _passed_over(cards: list[Card]) -> Iterator[str]:
    keywords = {card.keyword for card in cards}
    types = sorted({card.options["TYPE"].upper() for card in cards if card.keyword == "ELEMENT"})
    yield from not_joined([*(f"*{k}" for k in JOINTS & keywords), *filter(CONNECTORS.match, types)])
    if round_ones := [name for name in types if "AX" in name]:
        yield axisymmetric(listing(round_ones))
    for keyword in sorted(RESHAPING & keywords):
        yield f"*{keyword} is not read: the mesh is the one that the nodes and elements define"


def _numbers(words: list[str], count: int) -> list[float]:
    return [float(word.upper().replace("D", "E") or 0) for word in (words + [""] * count)[:count]]


def _placed(points: Array, rows: list[list[str]]) -> Array:
    """An instance is first moved, and then turned about the axis between two points."""
    from scipy.spatial.transform import Rotation

    rows = [[], *rows] if rows and len(rows[0]) > 3 else rows  # the move's line may be blank
    points = points + _numbers(rows[0], 3) if rows else points
    if len(rows) < 2:
        return points
    start, end, angle = np.split(np.array(_numbers(rows[1], 7)), [3, 6])
    turn = Rotation.from_rotvec(angle * (end - start) / np.linalg.norm(end - start), degrees=True)
    return start + turn.apply(points - start)


class _Deck:
    """What the cards define. A set's key is its kind, its instance and its name in capitals."""

    def __init__(self) -> None:
        self.instances: dict[str, int] = {}
        self._spelling: dict[str, str] = {}
        self._labels: list[int] = []
        self._points: list[Array] = [np.empty((0, 3))]
        self._elements: list[tuple[str, Numbers]] = []
        self._skipped: list[int] = []
        self._warnings: list[str] = []
        self._sets: dict[tuple[str, str, str], list[int]] = defaultdict(list)

    def place(self, card: Card, parts: dict[str, list[Card]], own: list[Card]) -> None:
        name, first = self._key(card.options.get("NAME", "")), len(self._points)
        self.instances[name] = STRIDE * (1 + len(self.instances))
        with at(card.place):
            inherited = parts[card.options["PART"].upper()]
        for inner in inherited + own:
            self.add(inner, name)
        with at(card.place):
            self._points[first:] = [_placed(points, card.rows) for points in self._points[first:]]

    def add(self, card: Card, scope: str) -> None:
        keyword, options, rows = card.keyword, card.options, card.rows
        with at(f"*{printable(keyword)} on {card.place}"):
            is_moved = keyword == "NODE" and options.get("SYSTEM", "R").upper() != "R"
            if keyword in GENERATORS or is_moved or (keyword == "SYSTEM" and rows):
                raise InputError("it is not supported; export plain nodes and elements")
            if keyword == "NODE":
                labels = [self.instances.get(scope, 0) + int(row[0]) for row in rows]
                self._labels += labels
                self._points.append(np.reshape([_numbers(row[1:], 3) for row in rows], (-1, 3)))
                self._set("NSET", scope, options.get("NSET", "")).extend(labels)
            elif keyword == "ELEMENT":
                labels = self._add_elements(card, self.instances.get(scope, 0))
                self._set("ELSET", scope, options.get("ELSET", "")).extend(labels)
            elif keyword in ("NSET", "ELSET"):
                self._set(keyword, scope, options[keyword]).extend(self._listed(card, scope))
            elif keyword.endswith(" SECTION") and "MATERIAL" in options:
                cells = self._members("ELSET", scope, options["ELSET"])
                self._set("MATERIAL", "", options["MATERIAL"]).extend(cells)
            elif keyword == "SURFACE":
                self._add_surface(card, scope)

    def mesh(self) -> RawMesh:
        nodes = numbering(self._labels, "node")
        blocks = [Block(shape, nodes(table[:, 1:])) for shape, table in self._elements]
        labels = [label for _, table in self._elements for label in table[:, 0].tolist()]
        elements = numbering(labels, "element")
        points = np.concatenate(self._points)
        warnings = self._warnings + redefined(self._labels, points)
        sets = Sets(RawMesh(points, blocks, warnings=warnings))

        def cells(members: list[int]) -> Numbers:
            return elements(np.setdiff1d(members, self._skipped))

        for label, members in self._named("ELSET").items():
            sets.add_cells(label, cells(members))
        named, materials = self._named("ELSET"), self._named("MATERIAL")
        for label, members in materials.items():
            if label not in named:
                sets.add_cells(label, cells(members))
        for label, members in materials.items():
            if label in named and set(members) != set(named[label]):
                sets.add_cells(f"{label} (material)", cells(members))
                warnings.append(
                    f"'{printable(label)}' means two things, an element set and a material. "
                    f"That region is the set; the material is '{printable(label)} (material)'"
                )
        for side in range(1, 7):
            for label, members in self._named(f"SIDE {side}").items():
                sets.add_sides(label, cells(members), side, SIDES)
        for label, members in self._named("FREE").items():
            sets.add_free_sides(label, cells(members))
        for label, members in self._named("NSET").items():
            sets.add_nodes(label, nodes(members))
        return sets.mesh()

    def _named(self, kind: str) -> dict[str, list[int]]:
        """A part's set is named INSTANCE.SET, and plain SET stands for it in all instances."""
        named: dict[str, list[int]] = defaultdict(list)
        for (its_kind, scope, key), members in self._sets.items():
            # CAE starts the names of its own helper sets with an underscore.
            if its_kind != kind or key[:1] in ("", "_"):
                continue
            if not scope or (kind, "", key) not in self._sets:
                named[self._spelling[key]] += members
            if scope and (len(self.instances) > 1 or (kind, "", key) in self._sets):
                named[f"{self._spelling[scope]}.{self._spelling[key]}"] += members
        return named

    def _key(self, name: str) -> str:
        self._spelling.setdefault(name.upper(), name)
        return name.upper()

    def _set(self, kind: str, scope: str, name: str) -> list[int]:
        return self._sets[kind, scope, self._key(name)]

    def _members(self, kind: str, scope: str, word: str) -> list[int]:
        """What a number or a set's name stands for; either may start with its instance."""
        instance, dot, rest = word.upper().partition(".")
        scope, key = (instance, rest) if dot and instance in self.instances else (scope, word)
        if key.isdigit():
            return [self.instances.get(scope, 0) + int(key)]
        if (kind, scope, key.upper()) not in self._sets:
            raise InputError(f"there is no {kind} '{printable(word)}'")
        return self._sets[kind, scope, key.upper()]

    def _listed(self, card: Card, scope: str) -> list[int]:
        scope = card.options.get("INSTANCE", scope).upper()
        if card.keyword == "NSET" and "ELSET" in card.options:
            cells = self._members("ELSET", scope, card.options["ELSET"])
            return [int(n) for _, t in self._elements for n in t[np.isin(t[:, 0], cells), 1:].flat]
        words = [word for row in card.rows for word in row if word]
        if "GENERATE" in card.options:
            spans = [[int(word) for word in [*row, "1"][:3]] for row in card.rows]
            words = [str(k) for first, last, step in spans for k in range(first, last + 1, step)]
        return [label for word in words for label in self._members(card.keyword, scope, word)]

    def _add_elements(self, card: Card, offset: int) -> list[int]:
        name = card.options["TYPE"].upper()
        if NO_CELLS.match(name):
            labels = [offset + int(row[0]) for row in card.rows]
            self._skipped += labels
            return labels
        shape, count = element(name)
        table = np.array([word for row in card.rows for word in row], dtype=np.int64)
        if len(table) % (1 + count):
            raise InputError(f"an element does not have the {count} nodes of a {printable(name)}")
        table = offset + table.reshape(-1, 1 + count)
        is_bent = (shape, count) == ("interval", 3)  # its middle node comes second
        self._elements.append((shape, table[:, [0, 1, 3, 2]] if is_bent else table))
        return table[:, 0].tolist()

    def _add_surface(self, card: Card, scope: str) -> None:
        name, kind = card.options["NAME"], card.options.get("TYPE", "ELEMENT").upper()
        if kind not in ("ELEMENT", "NODE") or card.options.keys() & {"COMBINE", "CROP"}:
            self._warnings.append(
                f"the surface '{printable(name)}' is not read, as it lists no elements or nodes"
            )
            return
        for word, side, *_ in ([*row, ""] for row in card.rows):
            if kind == "NODE":
                self._set("NSET", scope, name).extend(self._members("NSET", scope, word))
                continue
            cells = self._members("ELSET", scope, word)
            # Other words, such as SPOS and SNEG, mean the faces of a shell: its cells.
            number = re.fullmatch(r"(?:S|E|END)([1-6])", side.upper())
            target = f"SIDE {number[1]}" if number else "ELSET" if side else "FREE"
            self._set(target, scope, name).extend(cells)

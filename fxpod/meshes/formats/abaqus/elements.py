"""Abaqus's names of elements, and its numbers for their sides."""

import re

from fxpod.errors import InputError, printable

# By dimension: the families of elements, each followed by the number of nodes.
FAMILIES = {
    3: r"(?:D?C|DCC|AC|Q|F|EC|COH|GK)3D|SC|CSS",
    2: r"CP[SE]G?|CG?AX|(?:DC|DCC|AC|COH)(?:2D|AX)|D?S|STRI|(?:S?F?M|R)3D",
    1: r"T[23]D|DCC?1D|R2D|RAX|DSAX",
}
SHAPES = {
    1: {2: "interval", 3: "interval"},
    2: {3: "triangle", 6: "triangle"} | dict.fromkeys((4, 8, 9), "quadrilateral"),
    3: {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 6: "prism", 15: "prism"}
    | dict.fromkeys((8, 20, 27), "hexahedron"),
}
# Names whose digits do not count the nodes, and an element of the same form.
ALIASES = {r"STRI65": "S6", r"(B|PIPE)[23][13]\w*|SAX1": "T3D2", r"(B|PIPE)[23]2\w*|SAX2": "T3D3"}
CONNECTORS = re.compile(r"SPRING|DASHPOT|CONN|D?GAP|DCOUP|JOINT")
NO_CELLS = re.compile(rf"MASS|ROTARYI|HEATCAP|{CONNECTORS.pattern}")
SIDES = {
    "interval": "1 2",
    "triangle": "12 23 31",
    "quadrilateral": "12 23 34 41",
    "tetrahedron": "123 142 243 341",
    "pyramid": "1234 152 253 354 451",
    "prism": "123 465 1452 2563 3641",
    "hexahedron": "1234 5876 1562 2673 3784 4851",
}


def element(name: str) -> tuple[str, int]:
    """An element's shape and its number of nodes."""
    like = next((other for form, other in ALIASES.items() if re.fullmatch(form, name)), name)
    for dim, family in FAMILIES.items():
        if (found := re.match(rf"(?:{family})(\d+)", like)) and int(found[1]) in SHAPES[dim]:
            return SHAPES[dim][int(found[1])], int(found[1])
    raise InputError(f"elements of the type '{printable(name)}' are not supported")

"""Checked copies of the files that gmsh is to read.

gmsh never sees the user's scripts, only copies in a private folder, without comments and with
every file that they name replaced by its own checked copy. So it parses what was checked.
"""

import re
from pathlib import Path

from fxpod.errors import InputError, printable
from fxpod.meshes.formats.reading import MAX_DEPTH, as_text

CAD_SUFFIXES = (".step", ".stp", ".brep", ".iges", ".igs")
# gmsh picks these formats by suffix. What it does not recognise it runs as a script.
DATA_SUFFIXES = (*CAD_SUFFIXES, ".stl", ".vtk", ".unv", ".mesh", ".med", ".bdf", ".ply", ".off")
PROGRAM_SUFFIXES = (".py", ".exe", ".m", ".pro", ".ol", ".sh", ".gz")

# StringToName and S2N can spell the name of any command.
COMMANDS = {
    "System",
    "SystemCall",
    "NonBlockingSystemCall",
    "OnelabRun",
    "StringToName",
    "S2N",
}
FIELDS = {"ExternalProcess"}
LOADERS = {"Include", "Merge", "MergeWithBoundingBox", "ShapeFromFile"}
# Reading a mesh must write no files.
DROPPED = {"Save", "Print", "CreateDir", "Sleep"}
# Options of the session, none of which shapes the mesh; and plugins' options that name an output.
SETTING = re.compile(
    r"(?:(?:General|Solver|Print)\s*(?:\[[^\]]*\])?\s*\.\s*+(?!AbortOnError)\w+"
    r"|Plugin\s*\(\s*\w+\s*\)\s*\.\s*(?:\w*OutputFile|Filename))\s*[-+*/]?=(?!=)"
)
# These take the name of a data file, which gmsh would seek beside the copy.
PEEKERS = {"FileExists", "ListFromFile"}

STRING = r""""[^"]*"|'[^']*'"""
WORD = r"[A-Za-z_][A-Za-z0-9_]*"
COMMENT_OR_STRING = re.compile(rf"//[^\n]*|/\*.*?(?:\*/|\Z)|{STRING}", re.DOTALL)
WORD_OR_STRING = re.compile(rf"{WORD}|{STRING}")
STATEMENT = re.compile(rf"""(?:[^;"']|{STRING})*+;""")
LITERAL_PATH = re.compile(rf"\s*(?:\(\s*({STRING})\s*\)|({STRING})(?=\s*;))")
# Regular expressions cannot count, so an argument may hold brackets to this depth only.
NESTED = rf"""(?:[^()\[\]"']|{STRING})"""
for _ in range(4):
    NESTED = rf"""(?:[^()\[\]"']|{STRING}|[(\[]{NESTED}*+[)\]])"""
ARGUMENT = re.compile(rf"\s*[(\[]({NESTED}*+)[)\]]")
ASSIGNED = re.compile(rf"""\s*=(?!=)((?:[^;"']|{STRING})*+)(?=;)""")
# What follows a variable or an option, but never a command.
OPERATOR = re.compile(r"\s*[-+*/^=,.;<>?:)}\]]")
REDIRECTION = re.compile(rf"""(?:[^;"']|{STRING})*?\)\s*>>?\s*(?:{STRING}|{WORD}\s*[;(\[])""")


class Stage:
    """A private folder of checked copies.

    Attributes:
        originals: The user's file for each copy.
        meshes_itself: Whether a script has a `Mesh` command. It runs only if the script's variable
            `fxpod_meshing` is set, so that its cost can be estimated first.
        refinements: How many `RefineMesh` commands the scripts have.
        missing: The message for each named file that does not exist.
    """

    def __init__(self, folder: Path, resized: bool = False) -> None:
        self.folder = folder
        self._resized = resized
        self.originals: dict[Path, Path] = {}
        self.meshes_itself = False
        self.refinements = 0
        self.missing: list[str] = []
        self._copies: dict[Path, Path] = {}
        self._open: list[Path] = []

    def add(self, path: Path, *, script: bool = False) -> Path:
        """Check and copy a file, those that it names, and its .opt side file."""
        if path.resolve() in self._open or len(self._open) > MAX_DEPTH:
            raise InputError(f"{printable(path.name)} includes itself, or is nested too deeply")
        if path in self._copies:
            return self._copies[path]
        suffix = path.suffix.lower()
        if suffix in PROGRAM_SUFFIXES and not script:
            raise InputError(f"merging {printable(path.name)} would run a system command")
        data = suffix in DATA_SUFFIXES and not script
        mesh = suffix in (".msh", ".pos") and not script and is_msh(path)
        copy = self.folder / f"input{len(self.originals)}{suffix if data or mesh else '.geo'}"
        self.originals[copy] = path
        self._open.append(path.resolve())
        if suffix == ".unv" and data:
            _copy_unv(path, copy)
        elif data:
            copy.symlink_to(path.absolute())
        elif mesh:
            _copy_msh(path, copy)
        else:
            copy.write_text(self._checked(path), encoding="utf-8")
        options = path.with_name(path.name + ".opt")
        if options.is_file():
            Path(f"{copy}.opt").symlink_to(self.add(options, script=True))
        self._open.pop()
        self._copies[path] = copy
        return copy

    def _checked(self, path: Path) -> str:
        text = COMMENT_OR_STRING.sub(_without_comment, as_text(path.read_bytes()))
        if "\0" in text:
            raise InputError(f"{printable(path.name)} is not a text file")
        _check_strings(text, path)
        return self._rewritten(text, path)

    def _rewritten(self, text: str, path: Path) -> str:
        pieces, done = [], 0
        for token in WORD_OR_STRING.finditer(text):
            try:
                change = self._rewrite(text, token, path) if token.start() >= done else None
            except InputError as error:
                line = text.count("\n", 0, token.start()) + 1
                raise InputError(f"line {line} of {printable(path.name)}: {error}") from None
            if change:
                new, end = change
                lost_lines = text.count("\n", token.start(), end) - new.count("\n")
                pieces += [text[done : token.start()], new, "\n" * lost_lines]
                done = end
        return "".join([*pieces, text[done:]])

    def _rewrite(self, text: str, token: re.Match[str], path: Path) -> tuple[str, int] | None:
        """The replacement for the text from a token on, and where the replaced text ends."""
        word, end = token[0], token.end()
        command = not OPERATOR.match(text, end)
        if word in FIELDS or (word in COMMANDS and command):
            raise InputError(f"{word} can run a system command, which is not allowed")
        if word in LOADERS and command:
            return self._load(word, LITERAL_PATH.match(text, end), path.parent)
        if word in PEEKERS and (name := ARGUMENT.match(text, end)):
            return f"{word}({self._anchored(name[1], path, path)})", name.end()
        is_option = word == "FileName" and text[: token.start()].rstrip().endswith(".")
        if is_option and (name := ASSIGNED.match(text, end)):  # of a size field
            return f"{word} = {self._anchored(name[1], path, self._open[0])}", name.end()
        if word in ("CurrentDirectory", "CurrentDir"):
            return self._folder_of(path), end
        if word == "Exit":  # which would end gmsh before the mesh is taken
            rest = STATEMENT.match(text, end)
            return ("Abort;", rest.end()) if rest else None
        if word == "SetOrder" and self._resized and self.meshes_itself:
            return "Mesh.ElementOrder =", end
        self.refinements += word == "RefineMesh"
        writes = word == "Printf" and REDIRECTION.match(text, end)
        if writes or (word in DROPPED and command) or SETTING.match(text, token.start()):
            rest = STATEMENT.match(text, end)
            return (" ", rest.end()) if rest else None
        if word == "Mesh" and command and (rest := re.compile(r"\s*\w+\s*;").match(text, end)):
            self.meshes_itself = True
            return f" If (Exists(fxpod_meshing)) Mesh {rest[0]} EndIf ", rest.end()
        return None

    def _anchored(self, name: str, script: Path, beside: Path) -> str:
        """An expression for a file's name that holds from any folder."""
        name, folder = self._rewritten(name, script), self._folder_of(beside)
        return f'StrChoice(StrCmp(StrSub({name}, 0, 1), "/"), StrCat({folder}, {name}), {name})'

    def _folder_of(self, script: Path) -> str:
        """A string for a script's folder. It is a link's path, as gmsh cannot quote every name."""
        link = self.folder / f"folder{len(list(self.folder.iterdir()))}"
        link.symlink_to(script.absolute().parent)
        return f'"{link}/"'

    def _load(self, word: str, literal: re.Match[str] | None, folder: Path) -> tuple[str, int]:
        if not literal:
            raise InputError(
                f"{word} has a computed file name, so the file cannot be checked for system "
                "commands; write the name in quotes"
            )
        quoted = literal[1] or literal[2]
        target = folder / quoted[1:-1].replace("\\", "/")
        if target.is_file():
            copy = self.add(target, script=word == "Include")
            return word + literal[0].replace(quoted, f'"{copy.name}"'), literal.end()
        # It is a fault only if the script gets here.
        line = literal.string.count("\n", 0, literal.start()) + 1
        place = f"line {line} of {printable(self._open[-1].name)}"
        self.missing.append(f"{place}: there is no file {printable(target, 400)}")
        mark = f"fxpod-missing-{len(self.missing) - 1}"
        failing = f'{word}("{mark}.brep")' if word == "ShapeFromFile" else f'Error("{mark}")'
        return failing, literal.end()


def is_msh(path: Path) -> bool:
    """Whether a file starts as gmsh's meshes and binary views do, and so is no script."""
    return head(path).startswith(("$MeshFormat", "$Comments", "$NOD", "$PostFormat"))


def msh_version(path: Path) -> float:
    """The format's version, from the header of a .msh file."""
    found = re.search(r"\$MeshFormat\s+([0-9]\.?[0-9]*)", head(path))
    return float(found[1]) if found else 1.0


def head(path: Path) -> str:
    """The start of a file, as text."""
    with path.open("rb") as file:
        return as_text(file.read(4096)).lstrip()


def _copy_msh(path: Path, copy: Path) -> None:
    data = path.read_bytes()
    binary = re.match(rb"(\$Comments.*?)?\$(Mesh|Post)Format\s+\S+\s+1\s", data[:4096], re.DOTALL)
    if not binary:
        data = as_text(data).strip().encode() + b"\n"
    if not re.search(rb"\$End\w+\s*\Z", data[-200:], re.IGNORECASE):
        raise InputError(f"{printable(path.name)} is cut short: its last section has no end")
    copy.write_bytes(data)


def _copy_unv(path: Path, copy: Path) -> None:
    text = as_text(path.read_bytes()).rstrip() + "\n"
    marks = len(re.findall(r"^ {4}-1 *$", text, re.MULTILINE))
    if marks % 2 or not text.endswith("    -1\n"):
        raise InputError(f"{printable(path.name)} is cut short: its last dataset has no end")
    copy.write_text(text, encoding="utf-8")


def _without_comment(found: re.Match[str]) -> str:
    return found[0] if found[0][0] != "/" else " " + "\n" * found[0].count("\n")


def _check_strings(text: str, path: Path) -> None:
    """Refuse commands in strings where gmsh may lose track of the quotes.

    It skips a block by looking for the closing word, in strings too, and cuts long strings short.
    """
    strings = re.findall(STRING, text)
    code = re.sub(STRING, " ", text)
    if re.search("[\"']", code):
        raise InputError(f"{printable(path.name)} has a string with no closing quote")
    skips = re.search(r"\b(If|ElseIf|Else|For|Macro|Function)\b", code)
    quoted = " ".join(strings)
    closes = skips and re.search("EndIf|Else|EndFor|Return", quoted)
    if closes or any(len(string) > 1000 for string in strings):
        hidden = re.search(rf"\b({'|'.join(sorted(COMMANDS | FIELDS | LOADERS))})\b", quoted)
        if hidden:
            raise InputError(
                f"gmsh may take {hidden[0]} in a string of {printable(path.name)} for code, "
                "which can run a system command; reword the string"
            )

"""Following a master file through its redirects, into one flat list of statements."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from sdpflow.conic.memory import check_feeder_fits
from sdpflow.errors import InputError, suggestion
from sdpflow.io.opendss.engine import command_names, option_names
from sdpflow.io.opendss.syntax import Parameter, split
from sdpflow.io.opendss.variables import Variables
from sdpflow.io.text import find_file, find_path, read_text
from sdpflow.network.caps import MAX_BUSES, MAX_FILE_BYTES, MAX_REDIRECT_DEPTH

MAX_REDIRECTS = 20_000
MAX_STATEMENTS = 15 * MAX_BUSES
OBJECT_COMMANDS = ("new", "edit", "batchedit", "select", "open", "close", "enable", "disable")
"""These are the commands whose first parameter is an object."""
_NEW_LINE = re.compile(r"^[ \t]*new[ \t]+(?:object=)?\"?line\.(.*)", re.IGNORECASE | re.MULTILINE)
_PHASES = re.compile(r"\bphases\s*=\s*(\d)", re.IGNORECASE)
_NODES = re.compile(r"\bbus1\s*=\s*[^\s.]+((?:\.\d)+)", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Statement:
    file: Path
    line: int
    folder: Path
    """Its file names start from this folder."""
    command: str
    """The command is spelt in full and in lower case. It is empty for `Class.name.property=value`."""
    parameters: list[Parameter]
    text: str
    """The line as it is typed."""

    @property
    def target(self) -> str:
        """The `Class.name` that the command applies to, as typed; empty if it takes none."""
        return self.parameters[0].value if self.command in OBJECT_COMMANDS and self.parameters else ""

    @property
    def starts_circuit(self) -> bool:
        return self.command == "new" and self.target.lower().startswith("circuit.")

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.line}"

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")


def locate(name: str, folder: Path, notes: list[str]) -> Path | None:
    """Find a file. A full path from another computer is looked for by its tail, below `folder`."""
    if found := find_file(name, folder):
        return found
    parts = name.strip().replace("\\", "/").split("/")
    is_full_path = not parts[0] or parts[0].endswith(":")
    if not is_full_path:
        return None
    for start in range(1, len(parts)):
        if found := find_file("/".join(parts[start:]), folder):
            note = f"the folder {'/'.join(parts[:-1])} is not here; its files were found beside the script"
            if note not in notes:
                notes.append(note)
            return found
    return None


def _code_lines(text: str, path: Path, notes: list[str]) -> Iterator[tuple[int, str]]:
    """Yield the numbered lines outside block comments, which take up whole lines."""
    comment_start = None
    for number, line in enumerate(text.replace("\xa0", " ").split("\n"), start=1):
        line = line.strip()
        if comment_start or line.startswith("/*"):
            _, closed, rest = line.partition("*/")
            comment_start = None if closed else comment_start or number
            if "=" in rest:
                notes.append(f'{path.name}, line {number}: "{rest.strip()[:40]}": OpenDSS skips what follows a */')
        elif line:
            yield number, "~ " + line[1:] if line[0] == "~" else line
    if comment_start:
        notes.append(f'{path.name}, line {comment_start}: "/*" is never closed, so OpenDSS skips the rest of the file')


def _conductors(text: str) -> int:
    """Estimate how many conductors a file's lines have, without parsing it. A radial feeder has as many nodes."""
    count = 0
    for line in _NEW_LINE.findall(text):
        if phases := _PHASES.search(line):
            count += int(phases[1])
        elif nodes := _NODES.search(line):
            count += nodes[1].count(".")
        else:
            count += 3
    return count


@dataclass
class _Walk:
    notes: list[str]
    statements: list[Statement] = field(default_factory=list)
    variables: Variables = field(default_factory=Variables)
    scripts: list[Path] = field(default_factory=list)
    characters: int = 0
    redirects: int = 0
    nodes: int = 0

    def read(self, chain: tuple[Path, ...]) -> None:
        """Read the last file of `chain`, to which the others have redirected."""
        path = chain[-1]
        folder = path.parent
        for number, line in _code_lines(self._text(chain), path, self.notes):
            try:
                statement = self._parse(path, number, folder, line)
            except ValueError as error:
                raise InputError(f"{path}, line {number}: {error}") from None
            if statement is None:
                continue
            if statement.command in ("redirect", "compile"):
                folder = self._follow(statement, chain)
            else:
                folder = _next_folder(statement)
                self.statements.append(statement)

    def _text(self, chain: tuple[Path, ...]) -> str:
        """Read the last script of a chain of redirects, within the limits on size."""
        text = read_text(chain[-1], self.notes)
        self.scripts.append(chain[-1])
        self.characters += len(text)
        if self.characters > MAX_FILE_BYTES or len(self.statements) + text.count("\n") > MAX_STATEMENTS:
            limit = f"{MAX_FILE_BYTES // 2**20} MiB and {MAX_STATEMENTS:,} lines"
            raise InputError(f"{chain[0]}: is too large with the files that it redirects to; the limits are {limit}")
        self.nodes += _conductors(text)
        check_feeder_fits(chain[0], self.nodes)
        return text

    def _parse(self, path: Path, number: int, folder: Path, line: str) -> Statement | None:
        """Return a line's statement with variables replaced, or None for a comment or a `var`, which is done here."""
        parameters = split(line)
        if not parameters or not (parameters[0].name or parameters[0].value):
            return None
        command = ""
        if not parameters[0].name:
            command = _command(self.variables.replace(parameters.pop(0)).value)
        if command == "var":
            for item in parameters:
                self.variables.define(item)
            return None
        if "@" in line:
            parameters = [self.variables.replace(item) for item in parameters]
        return Statement(path, number, folder, command, parameters, line)

    def _follow(self, statement: Statement, chain: tuple[Path, ...]) -> Path:
        """Read the file of a `Redirect` or `Compile`, and return the folder that later file names start from.

        After `Compile` that is the compiled file's folder, wherever the file itself has moved to meanwhile.
        """
        target = self._target(statement)
        self._check_redirect(statement, chain, target)
        self.read((*chain, target))
        for name in ("@lastfile", f"@last{statement.command}file"):
            self.variables.define(Parameter(name, str(target)))
        return target.parent if statement.command == "compile" else statement.folder

    def _target(self, statement: Statement) -> Path:
        """Find the file that a `Redirect` or `Compile` names."""
        words = [item.value for item in statement.parameters]
        if not words:
            raise statement.error(f"{statement.command} needs a file name")
        for name in (words[0], " ".join(words), words[0] + ".dss"):
            if target := locate(name, statement.folder, self.notes):
                return target
        raise statement.error(f'cannot find the file "{" ".join(words)}" in {statement.folder}')

    def _check_redirect(self, statement: Statement, chain: tuple[Path, ...], target: Path) -> None:
        for start, earlier in enumerate(chain):
            if earlier.samefile(target):
                raise statement.error("circular redirect: " + " -> ".join(p.name for p in (*chain[start:], target)))
        if len(chain) > MAX_REDIRECT_DEPTH:
            raise statement.error(f"redirects are nested too deeply; the limit is {MAX_REDIRECT_DEPTH}")
        self.redirects += 1
        if self.redirects > MAX_REDIRECTS:
            raise statement.error(f"too many redirects; the limit is {MAX_REDIRECTS:,}")


def _command(word: str) -> str:
    command = command_names().find(word)
    if command is None:
        raise ValueError(f'unknown OpenDSS command "{word[:40]}"{suggestion(word.lower(), command_names().ordered)}')
    return command


def _next_folder(statement: Statement) -> Path:
    """Return the folder from which file names start after a statement. `CD` and `Set DataPath` move the base of later
    file names, if their folder is on this computer."""
    for item in statement.parameters if statement.command in ("cd", "set") else ():
        if statement.command == "cd" or option_names().find(item.name) == "datapath":
            found = find_path(item.value, statement.folder)
            if found is not None and found.is_dir():
                return found
    return statement.folder


def read_statements(master: Path, notes: list[str]) -> list[Statement]:
    """Return every statement that OpenDSS would run, in order, with variables replaced."""
    walk = _Walk(notes)
    walk.read((master,))
    return walk.statements


def files_read(master: Path, names: set[str]) -> set[Path]:
    """Return the scripts that a master redirects to, and those of its data files that have one of these names."""
    mention = re.compile("|".join(map(re.escape, names)), re.IGNORECASE)
    walk = _Walk(notes=[])
    walk.read((master,))
    files = set(walk.scripts)
    for statement in walk.statements:
        for item in statement.parameters:
            if found := mention.search(item.value):
                name = item.value[: found.end()].rpartition("=")[2].strip(" \"'")
                files.add(locate(name, statement.folder, []) or master)
    return files

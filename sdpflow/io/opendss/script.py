"""Following a master file through its redirects, into one flat list of statements."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from sdpflow.errors import InputError, suggestion
from sdpflow.io.opendss.engine import command_names, option_names
from sdpflow.io.opendss.syntax import Parameter, split
from sdpflow.io.text import find_file, find_path, read_text
from sdpflow.network.caps import MAX_BUSES, MAX_FILE_BYTES, MAX_REDIRECT_DEPTH

MAX_REDIRECTS = 20_000
MAX_STATEMENTS = 15 * MAX_BUSES


@dataclass(frozen=True, slots=True)
class Statement:
    file: Path
    line: int
    folder: Path
    """Where its file names start from."""
    command: str
    """In full and in lower case; empty for `Class.name.property=value`."""
    parameters: list[Parameter]

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.line}"

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")


def locate(name: str, folder: Path, notes: list[str]) -> Path | None:
    """Find a file. A full path from another computer is looked for by its tail, below `folder`."""
    found = find_file(name, folder)
    parts = name.strip().replace("\\", "/").split("/")
    if found is None and (not parts[0] or parts[0].endswith(":")):
        found = next(filter(None, (find_file("/".join(parts[i:]), folder) for i in range(1, len(parts)))), None)
        note = f"the folder {'/'.join(parts[:-1])} is not here; its files were found beside the script"
        if found is not None and note not in notes:
            notes.append(note)
    return found


def _code_lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines outside block comments, which take up whole lines."""
    in_comment = False
    for number, line in enumerate(text.replace("\xa0", " ").split("\n"), start=1):
        line = line.strip()
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif line:
            yield number, "~ " + line[1:] if line[0] == "~" else line


@dataclass
class _Walk:
    notes: list[str]
    statements: list[Statement] = field(default_factory=list)
    variables: dict[str, str] = field(default_factory=dict)
    scripts: list[Path] = field(default_factory=list)
    characters: int = 0
    redirects: int = 0

    def read(self, chain: tuple[Path, ...]) -> Path:
        """Read the last file of `chain`, and return the folder that is current at its end."""
        path, folder = chain[-1], chain[-1].parent
        text = read_text(path, self.notes)
        self.scripts.append(path)
        self.characters += len(text)
        if self.characters > MAX_FILE_BYTES or len(self.statements) + text.count("\n") > MAX_STATEMENTS:
            limit = f"{MAX_FILE_BYTES // 2**20} MiB and {MAX_STATEMENTS:,} lines"
            raise InputError(f"{chain[0]}: is too large with the files that it redirects to; the limits are {limit}")
        for number, line in _code_lines(text):
            parameters = split(line, self.variables)
            if not parameters or not (parameters[0].name or parameters[0].value):
                continue
            word = "" if parameters[0].name else parameters[0].value
            command = command_names().find(word) or ""
            statement = Statement(path, number, folder, command, parameters[bool(word) :])
            if word and not command:
                raise statement.error(
                    f'unknown OpenDSS command "{word[:40]}"{suggestion(word.lower(), command_names().ordered)}'
                )
            if command == "var":
                self.variables |= {item.name.lower(): item.value for item in statement.parameters if item.name}
            elif command in ("redirect", "compile"):
                last_folder = self.read((*chain, self._target(statement, chain)))
                folder = last_folder if command == "compile" else folder
            else:
                folder = _next_folder(statement)
                self.statements.append(statement)
        return folder

    def _target(self, statement: Statement, chain: tuple[Path, ...]) -> Path:
        words = [item.value for item in statement.parameters]
        if not words:
            raise statement.error(f"{statement.command} needs a file name")
        names = (words[0], " ".join(words), words[0] + ".dss")
        target = next(filter(None, (locate(name, statement.folder, self.notes) for name in names)), None)
        if target is None:
            raise statement.error(f'cannot find the file "{" ".join(words)}" in {statement.folder}')
        for start, earlier in enumerate(chain):
            if earlier.samefile(target):
                raise statement.error("circular redirect: " + " -> ".join(p.name for p in (*chain[start:], target)))
        if len(chain) > MAX_REDIRECT_DEPTH:
            raise statement.error(f"redirects are nested too deeply; the limit is {MAX_REDIRECT_DEPTH}")
        self.redirects += 1
        if self.redirects > MAX_REDIRECTS:
            raise statement.error(f"too many redirects; the limit is {MAX_REDIRECTS:,}")
        return target


def _next_folder(statement: Statement) -> Path:
    """`CD` and `Set DataPath` move the base of later file names, if their folder is on this computer."""
    for item in statement.parameters if statement.command in ("cd", "set") else ():
        if statement.command == "cd" or option_names().find(item.name) == "datapath":
            found = find_path(item.value, statement.folder)
            if found is not None and found.is_dir():
                return found
    return statement.folder


def read_statements(master: Path, notes: list[str]) -> list[Statement]:
    """Every statement that OpenDSS would run, in order, with variables replaced."""
    walk = _Walk(notes)
    walk.read((master,))
    return walk.statements


def files_read(master: Path, names: set[str]) -> set[Path]:
    """The scripts that a master redirects to, and those of its data files that have one of these names."""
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

"""Files are found and decoded however they were saved."""

import pytest

from sdpflow.errors import InputError
from sdpflow.io.text import find_file, read_text, read_toml
from sdpflow.network.caps import MAX_FILE_BYTES

TEXT = "New Load.café kw=1\n! 20 °C\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_every_encoding_gives_the_same_text(tmp_path, encoding, newline):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    notes = []
    assert read_text(tmp_path / "a", notes) == TEXT
    assert len(notes) == (encoding == "cp1252")


def test_a_stray_control_character_is_dropped(tmp_path):
    (tmp_path / "a").write_bytes(b"~ reduce=y\x00\r\nSolve\x1a")
    assert read_text(tmp_path / "a") == "~ reduce=y\nSolve"


@pytest.mark.parametrize(
    ("content", "cause"),
    [(bytes(range(256)), "not a text file"), (b"PK\x03\x04 book", "as CSV"), (TEXT.encode("utf-16")[:-1], "cut short")],
)
def test_what_is_not_text_is_named(tmp_path, content, cause):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / "a")


def test_missing_files_folders_and_huge_files_are_named(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    for name, cause in {"absent": "no such file", ".": "is a folder", "huge": "the limit is"}.items():
        with pytest.raises(InputError, match=cause):
            read_text(tmp_path / name)


def test_files_are_found_as_on_windows(tmp_path):
    wanted = tmp_path / "My Feeders" / "Lines.DSS"
    wanted.parent.mkdir()
    wanted.touch()
    assert find_file(r".\my feeders\..\MY FEEDERS\lines.dss", tmp_path).samefile(wanted)
    assert find_file("my feeders", tmp_path) is None
    assert find_file("lines.dss/x\x00", wanted.parent) is None


@pytest.mark.parametrize("typed", [r'"feeders\new\tie.dss"', r'"feeders\\new\\tie.dss"', r"'feeders\new\tie.dss'"])
def test_windows_paths_keep_their_backslashes_in_toml(tmp_path, typed):
    (tmp_path / "a.toml").write_text(f'feeder = {typed}  # the "new" one\ndescription = "two\\nlines"\n')
    assert read_toml(tmp_path / "a.toml") == {"feeder": r"feeders\new\tie.dss", "description": "two\nlines"}


@pytest.mark.parametrize(
    ("line", "fix"), [("v = 0,95", "decimal point"), ("feeder = a.dss", "in quotes"), ("bus = “4”", "straight quotes")]
)
def test_toml_mistakes_name_the_line_and_the_fix(tmp_path, line, fix):
    (tmp_path / "a.toml").write_text(f"format = 1\n{line}\n", encoding="utf-8")
    with pytest.raises(InputError, match=f"line 2: .*{fix}"):
        read_toml(tmp_path / "a.toml")


def test_one_stray_byte_leaves_the_other_characters_alone(tmp_path):
    (tmp_path / "mixed.txt").write_bytes("Süd ".encode() + b"25\xb0")
    assert read_text(tmp_path / "mixed.txt") == "Süd 25°"

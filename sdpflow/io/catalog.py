"""The built-in studies and feeders."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
# Inside the package in a wheel, beside it in a checkout.
CASES = _PACKAGE / "cases" if (_PACKAGE / "cases").is_dir() else _PACKAGE.parent / "cases"


def _files(folder: Path) -> dict[str, Path]:
    return {path.stem: path for path in folder.glob("*.toml")}


def case_names() -> list[str]:
    return sorted(_files(CASES))


def feeder_names() -> list[str]:
    return sorted(_files(CASES / "feeders"))


def case_path(name: str) -> Path | None:
    return _files(CASES).get(name.strip().lower())


def feeder_path(name: str) -> Path | None:
    return _files(CASES / "feeders").get(name.strip().lower())

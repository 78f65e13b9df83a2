"""Compile the kernel. The installer runs this, and so it imports nothing of sdpflow or of its dependencies."""

import hashlib
import os
import platform
import shlex
import subprocess
from pathlib import Path

FOLDER = Path(__file__).parent
_FLAGS = "-O3 -std=gnu11 -shared -fPIC -fvisibility=hidden -fno-math-errno -fno-strict-aliasing -ffp-contract=fast"
_X86_FLAGS = "-mavx2 -mfma"


def library_name() -> str:
    """It holds a digest of the sources, so that a library built from other sources is never loaded."""
    digest = hashlib.sha256()
    for source in sorted(FOLDER.glob("*.[ch]")):
        digest.update(source.read_bytes())
    return f"kernel-{digest.hexdigest()[:12]}.so"


def compile_into(folder: Path) -> Path:
    """Needs GCC or Clang, as `cc` or as named by the variable CC. Raises OSError if that does not work."""
    library = folder / library_name()
    flags = _FLAGS.split()
    if platform.machine().lower() in ("x86_64", "amd64"):
        flags += _X86_FLAGS.split()
    sources = sorted(map(str, FOLDER.glob("*.c")))
    compiler = os.environ.get("CC") or "cc"
    try:
        subprocess.run([*shlex.split(compiler), *flags, *sources, "-o", str(library), "-lm"], check=True)
    except (ValueError, subprocess.CalledProcessError):
        raise OSError(f"the compiler {compiler!r} failed") from None
    if not library.is_file():
        raise OSError(f"the compiler {compiler!r} wrote no library")
    return library


def compile_in_place() -> Path:
    """For an editable install."""
    library = compile_into(FOLDER)
    for outdated in set(FOLDER.glob("kernel-*.so")) - {library}:
        outdated.unlink()
    return library


if __name__ == "__main__":
    print(compile_in_place())

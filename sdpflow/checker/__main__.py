"""Check a certificate with a copy of this folder alone: `python -m checker FILE`."""

import sys
from pathlib import Path

from .claim import verify_file

if __name__ == "__main__":
    if len(sys.argv) != 2 or not Path(sys.argv[1]).is_file():
        print("usage: python -m checker FILE", file=sys.stderr)
        sys.exit(2)
    verification = verify_file(Path(sys.argv[1]))
    print(verification)
    sys.exit(0 if verification.valid else 1)

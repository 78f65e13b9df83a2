from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of third-party feeders and profiles, which is not part of the project."""
    if not (SHARED / "feeders").is_dir():
        pytest.skip("the third-party feeders and profiles are not beside this checkout")
    return SHARED

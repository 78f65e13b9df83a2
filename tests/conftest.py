import signal
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of third-party feeders and profiles, which is not part of the project."""
    if not (SHARED / "feeders").is_dir():
        pytest.skip("the third-party feeders and profiles are not beside this checkout")
    return SHARED


@pytest.fixture(scope="session", autouse=True)
def interruptible():
    """A shell starts a background job with Ctrl-C ignored, and some tests press it."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def no_factorisation(monkeypatch):
    """The proof then has to solve the moment relaxation, even where one factorisation would do."""
    monkeypatch.setattr("sdpflow.workflows.solve.prove.factorisation", lambda *given: None)

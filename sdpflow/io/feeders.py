"""Reading a feeder in any supported format."""

from pathlib import Path

from sdpflow.io.feeder_file import read_feeder_file
from sdpflow.network.feeder import Feeder


def read_feeder(path: Path) -> Feeder:
    """`.toml` is our own format, `.m` a MATPOWER case, and anything else an OpenDSS script."""
    suffix = path.suffix.lower()
    if suffix == ".toml":
        return read_feeder_file(path)
    if suffix == ".m":
        from sdpflow.io.matpower.reader import read_matpower

        return read_matpower(path)
    from sdpflow.io.opendss.reader import read_opendss  # loading the engine takes a while

    return read_opendss(path)

"""Reading a feeder in any supported format."""

from pathlib import Path

from sdpflow.io.feeder_file import read_feeder_file
from sdpflow.io.opendss.reference import ReferenceSolution
from sdpflow.io.pandapower.other_files import refuse_other_formats
from sdpflow.network.feeder import Feeder


def read_feeder(path: Path) -> Feeder:
    """Read a feeder by its file's suffix. `.toml` is our own format, `.m` a MATPOWER case, `.json` a pandapower net,
    and anything else OpenDSS."""
    feeder, _ = read_with_reference(path)
    return feeder


def read_with_reference(path: Path) -> tuple[Feeder, ReferenceSolution | None]:
    """A feeder and, if it is a script, OpenDSS's solution to check the reading against."""
    refuse_other_formats(path)
    suffix = path.suffix.lower()
    if suffix == ".toml":
        return read_feeder_file(path), None
    if suffix == ".m":
        from sdpflow.io.matpower.reader import read_matpower

        return read_matpower(path), None
    if suffix == ".json":
        from sdpflow.io.pandapower.json_file import read_pandapower

        return read_pandapower(path), None
    from sdpflow.io.opendss.reader import read_opendss

    return read_opendss(path)

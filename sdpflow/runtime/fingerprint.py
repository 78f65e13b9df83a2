"""What makes two studies the same one, for work that is resumed."""

import hashlib
from typing import Any

from sdpflow.results.provenance import header
from sdpflow.study.study import Study


def study_fingerprint(study: Study) -> dict[str, Any]:
    """Return the study's settings, with checksums of its feeder and its profiles."""
    facts = header(study)
    profiles = [(name, values.tolist()) for name, values in study.profiles.items()]
    return {
        "study": facts["study"],
        "feeder": facts["feeder_sha256"],
        "content of the profiles": hashlib.sha256(repr(profiles).encode()).hexdigest(),
    }

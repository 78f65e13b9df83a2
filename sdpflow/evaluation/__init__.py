"""Private: the judge. A decision goes through the AC power flow, and gets its true objective and its violations."""

from sdpflow.evaluation.cache import ProblemCache
from sdpflow.evaluation.evaluator import Evaluator
from sdpflow.evaluation.replay import Replay

__all__ = ["Evaluator", "ProblemCache", "Replay"]

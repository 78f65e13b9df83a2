"""Private: the judge. A dispatch goes through the AC power flow, and gets its true objective and its violations."""

from sdpflow.analysis.replay.cache import ModelCache
from sdpflow.analysis.replay.evaluator import DispatchEvaluator, Replay

__all__ = ["DispatchEvaluator", "ModelCache", "Replay"]

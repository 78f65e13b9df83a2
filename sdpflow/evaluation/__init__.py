"""Private: the judge. A dispatch goes through the AC power flow, and gets its true objective and its violations."""

from sdpflow.evaluation.cache import ModelCache
from sdpflow.evaluation.evaluator import DispatchEvaluator, Replay

__all__ = ["DispatchEvaluator", "ModelCache", "Replay"]

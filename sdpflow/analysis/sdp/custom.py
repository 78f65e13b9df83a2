"""The public class, under the name by which the package imports it."""

from sdpflow.analysis.custom.relaxation import Relaxation

__all__ = ["Relaxation"]

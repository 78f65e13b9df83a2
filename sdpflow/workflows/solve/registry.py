"""The models that `solve`, `compare` and `sweep` can run. A new model is its folder and one entry in `MODELS`.

The command line reads this file for its help, so it imports no model until one is run.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

from sdpflow.errors import InputError, suggestion

if TYPE_CHECKING:
    from sdpflow.evaluation import Evaluator
    from sdpflow.workflows.solve.run import Run, RunSettings


@dataclass(frozen=True)
class ModelEntry:
    name: str
    """This is the NAME of `--model NAME`."""
    label: str
    """This names the model at the start of a sentence, and in a legend."""
    title: str
    """Within a sentence."""
    function: str
    """`module:name` of the function from a `Evaluator` and `RunSettings` to a `Run`."""
    gives_bound: bool
    """Whether it is a relaxation, with a lower bound, a verdict and recovery."""
    compared: bool
    """Whether `compare` includes it unasked."""
    proves: bool = False
    """Whether a proof follows it."""

    def load(self) -> Any:
        """Import the model's function. Workers that are forked after this need not each do so."""
        module, name = self.function.split(":")
        return getattr(import_module(module), name)

    def run(self, evaluator: "Evaluator", settings: "RunSettings") -> "Run":
        model: Callable[[Evaluator, RunSettings], Run] = self.load()
        if evaluator.problem.study.settings.switches.choose:
            topology = import_module("sdpflow.workflows.solve.topology")
            return topology.solve_with_switches(model, evaluator, settings, proves=self.proves)
        return model(evaluator, settings)


SDP = ModelEntry(
    name="sdp",
    label="SDP",
    title="the SDP",
    function="sdpflow.workflows.solve.sdp:solve_sdp",
    gives_bound=True,
    compared=True,
    proves=True,
)
"""The default model, and the one that the others are measured against."""
LINEAR = ModelEntry(
    name="linear",
    label="Linear",
    title="the linear model",
    function="sdpflow.workflows.solve.linearised:solve_linear",
    gives_bound=False,
    compared=True,
)
ITERATIVE = ModelEntry(
    name="iterative",
    label="Iterative",
    title="the iterative model",
    function="sdpflow.workflows.solve.linearised:solve_iterative",
    gives_bound=False,
    compared=True,
)
SOCP = ModelEntry(
    name="socp",
    label="SOCP",
    title="the SOCP",
    function="sdpflow.workflows.solve.socp:solve_socp",
    gives_bound=False,
    compared=False,
)
LOCAL = ModelEntry(
    name="local",
    label="Local",
    title="the local search",
    function="sdpflow.workflows.solve.local:solve_local",
    gives_bound=False,
    compared=False,
    proves=True,
)

MODELS = {model.name: model for model in (SDP, LINEAR, ITERATIVE, SOCP, LOCAL)}
"""The models stand in the order of the rows of `compare` and `sweep`."""


def find_model(name: str) -> ModelEntry:
    if isinstance(name, str) and name in MODELS:
        return MODELS[name]
    hint = suggestion(str(name), MODELS) or f"; the models are {', '.join(MODELS)}"
    raise InputError(f'unknown model "{name}"{hint}')


def find_models(names: str | Sequence[str]) -> list[ModelEntry]:
    """Look models up by name, and return them in the registry's order. An entry may hold several names with commas
    between."""
    entries = [names] if isinstance(names, str) else names
    wanted = [find_model(name.strip()) for entry in entries for name in str(entry).split(",")]
    return [model for model in MODELS.values() if model in wanted]

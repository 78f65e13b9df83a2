"""The public result classes. Each is a record of `results/`, with the methods that show it and save it.

pandas and matplotlib are imported only when a result is first shown or saved.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import ConfigDict

from sdpflow.errors import InputError, suggestion
from sdpflow.io.arguments import checked
from sdpflow.results import blocks, evaluation, hosting, inspection, plan, siting
from sdpflow.results import results as records
from sdpflow.runtime.stored_steps import outlines, stored_steps

if TYPE_CHECKING:
    import pandas as pd


class Result(records.Result):
    """Every result derives from this class. It is frozen, and its attributes are the keys of its JSON."""

    model_config = ConfigDict(defer_build=True)  # a command needs the schema of one class, not of them all

    def tables(self) -> "dict[str, pd.DataFrame]":
        """The result as tables.

        Returns
        -------
        dict of str to pandas.DataFrame
            By the names of the CSV files that `save` writes.
        """
        from sdpflow.report.tables import tables

        return tables(self)

    @checked
    def save(self, folder: str | Path) -> list[Path]:
        """Write the JSON, the tables, the figures and `report.html` to a folder, as `--out` does.

        Parameters
        ----------
        folder : str or Path
            It is made if need be. An earlier result in it is replaced, and other files stay.

        Returns
        -------
        list of Path
            The files written.

        Raises
        ------
        InputError
            If the folder cannot be written.
        """
        from sdpflow.report.folder import write

        return write(self, Path(folder))[0]

    def _repr_html_(self) -> str:
        from sdpflow.report.html import fragment

        return fragment(self)


class SolveResult(records.SolveResult, Result):
    """`solve` returns a dispatch with its AC power flow, the verdict and the proof.

    With a horizon, objectives and bounds are sums over the steps, and losses and the unbalance index are means. Ratios
    and violations are the worst. The rest belongs to `peak_step`, the step with the greatest loss. With a sequence of
    closings, the top level is the first.
    """

    def _worst_step(self, line: str) -> int:
        steps = outlines(self.steps, "lines")
        ratios = [max((each.ratio for each in step.lines if each.name == line), default=-1.0) for step in steps]
        return int(np.argmax(ratios)) + 1

    @checked
    def block(self, line: str | int, step: int | None = None) -> np.ndarray:
        """A line's raw block [v, S; Sᴴ, l] in per unit: the one whose λ2/λ1 is reported.

        Parameters
        ----------
        line
            A name in `lines`, such as `650_632` or `transformer.xfm1`.
        step
            Of a horizon, counted from 1. By default the one in which the line's ratio is worst.

        Returns
        -------
        numpy.ndarray
            Hermitian. Its rows are the voltages at the end nearer the source, then the currents away from it.

        Raises
        ------
        InputError
            If there is no such line or step, no relaxation was solved, or `blocks.npz` was not beside a loaded result.
        """
        name = str(line).lower()
        names = [each.name for each in self.lines]
        if not names:
            raise InputError(f"{self.case}: this result has no solved relaxation, and so no blocks")
        if name not in names:
            hint = suggestion(f"transformer.{name}" if f"transformer.{name}" in names else name, names)
            raise InputError(f'{self.case}: no closed line or transformer is named "{line}"{hint}')
        stored = stored_steps(self)
        if stored is not None and stored.folder.files.summary_only:
            raise InputError(f"{self.case}: only the summary of this horizon was kept, and so no blocks")
        if stored is None and not self._blocks:
            raise InputError(f"{self.case}: the blocks are not in the JSON; keep the blocks.npz of --out beside it")
        if step is not None and step not in range(1, max(len(self.steps), 1) + 1):
            raise InputError(f"{self.case}: there is no step {step}; the study has {max(len(self.steps), 1)}")
        if not self.steps:
            return self._blocks[name].copy()
        step = int(step or self._worst_step(name))
        if not self.steps[step - 1].lines:
            raise InputError(f"{self.case}: the relaxation has no solution in step {step}")
        return np.array(self._blocks[name][step - 1]) if stored is None else stored.block(name, step - 1)

    @checked
    def eigenvalues(self, line: str | int, step: int | None = None) -> np.ndarray:
        """All the eigenvalues of `block(line, step)`, the largest in size first."""
        return blocks.eigenvalues(self.block(line, step))


class PowerFlowResult(records.PowerFlowResult, Result):
    """`power_flow` returns the AC power flow. With a horizon, its top-level figures are as in `SolveResult`."""


class CompareResult(records.CompareResult, Result):
    """`compare` returns a row of figures for each model, and each model's whole result."""

    results: dict[str, SolveResult]  # type: ignore[assignment]


class SweepResult(records.SweepResult, Result):
    """`sweep` returns a row for each point and model."""


class SiteResult(siting.SiteResult, Result):
    """`site` returns a row for each place and rating, the best first."""

    best: SolveResult | None = None


class HostResult(hosting.HostResult, Result):
    """`host` returns a row for each bus, with its capacity, a bound, and the limit that stops the plant."""


class ReconfigureResult(plan.ReconfigureResult, Result):
    """`reconfigure` returns a plan for each period, with its replay.

    With several periods, `status` and `mip_gap` are the worst of them. Losses are means over the time of the solved
    periods, and the energy is their sum. `open` and `topology` belong to `peak_period`, the solved period with the
    greatest mean loss.
    """


class EvaluateResult(evaluation.EvaluateResult, Result):
    """`evaluate` returns a dispatch's AC power flow. With a horizon, its top-level figures are as in `SolveResult`."""


class EvaluateBatchResult(evaluation.EvaluateBatchResult, Result):
    """For many dispatches, `evaluate` returns a row for each, against one bound."""


class InspectResult(inspection.InspectResult, Result):
    """`inspect` returns the feeder with the study's switches and taps. A search keeps only what it finds."""


KINDS = {kind.model_fields["kind"].default: kind for kind in Result.__subclasses__()}
"""The public class for each value of a result's `kind`."""


def published(record: records.Result) -> Any:
    """Return a workflow's record, and the records within it, as instances of the public classes. No data is copied."""
    if isinstance(record, records.CompareResult):
        record = record.model_copy(update={"results": {name: published(each) for name, each in record.results.items()}})
    if isinstance(record, siting.SiteResult) and record.best is not None:
        record = record.model_copy(update={"best": published(record.best)})
    result = object.__new__(KINDS[record.kind])
    result.__setstate__(record.__getstate__())
    return result

"""What a fitted model keeps of its fit."""

from __future__ import annotations

from ..feedback import paragraph
from ..results import Result, result
from ..units import Array


@result("FitErrors")
class FitErrors(Result):
    """Standard errors of a fitted model's terms of the same name."""

    mass: Array
    friction: Array
    total_friction: Array
    friction_coefficient: Array
    memory_times: Array


@result("FitReport")
class FitReport(Result):
    """What `fit` chose, how well it did, and what the data left open."""

    dt: float
    max_lag: float
    n_modes: int
    misfit: float
    """The root mean square relative error of the mean squared displacements."""
    undetermined: tuple[str, ...]
    long_enough: bool
    notes: tuple[str, ...]
    noise: tuple[float, ...] = ()
    """The standard deviation of the white noise that was allowed for, in each CV."""
    exposure: float = 0.0

    def summary(self) -> str:
        modes = "1 mode" if self.n_modes == 1 else f"{self.n_modes} modes"
        head = (
            f"Fitted with {modes} to lags from {self.dt:g} to {self.max_lag:g} ps, "
            f"with a misfit of {self.misfit:.1%} in the mean squared displacements."
        )
        return "\n".join(map(paragraph, [head, *self.notes]))

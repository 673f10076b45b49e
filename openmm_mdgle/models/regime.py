"""The paper's four regimes."""

from __future__ import annotations

from ..core.findings import Traceable
from ..core.results import result
from ..core.text import Display, quoted


@result("Regime")
class Regime(Traceable):
    """What `classify` finds, and the cross-correlation that stood out most from its noise.

    Attributes:
        driven: Whether the data is out of equilibrium.
        stationarity: Why the data counts as driven or not.
        pair: The names of the two CVs, or None if there is only one.
        quantity: What of them is correlated, in words.
        lag: At which, in ps.
        coefficient: Their correlation coefficient there.
        significance: The size of `coefficient`, in standard errors.
        threshold: The `significance` from which they count as correlated.
        inherited: The findings of the data.
    """

    driven: bool
    stationarity: str
    pair: tuple[str, str] | None
    quantity: str
    lag: float
    coefficient: float
    significance: float
    threshold: float

    @property
    def correlated(self) -> bool:
        """Whether some cross-covariance is above its noise."""
        return self.significance > self.threshold

    @property
    def equilibrium(self) -> bool:
        """The opposite of `driven`."""
        return not self.driven

    @property
    def name(self) -> str:
        """From "uncorrelated equilibrium" to "correlated non-equilibrium"."""
        coupling = "correlated" if self.correlated else "uncorrelated"
        return f"{coupling} {'non-equilibrium' if self.driven else 'equilibrium'}"

    def display(self) -> Display:
        evidence = "There is one CV, so nothing to couple to."
        if self.pair is not None:
            evidence = (
                f"The clearest coupling is of the {self.quantity} of {quoted(self.pair)}, at a lag "
                f"of {self.lag:g} ps: a coefficient of {self.coefficient:.2g}, which is "
                f"{self.significance:.1f} standard errors (the threshold is {self.threshold:.1f})."
            )
        return [f"Regime: {self.name}", evidence, self.stationarity]

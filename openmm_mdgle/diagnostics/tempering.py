"""Whether well-tempered hills fall as their own sum says that they should.

Each has the height h₀ exp(−V / kT (γ − 1)), with V the bias where it is laid down. So the hills
alone measure kT in their unit of energy, and show whether other hills acted too.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..biases.hills import Hills
from ..core.findings import Finding, doubt
from ..core.spelling import spelled
from ..core.units import ENERGY_WORDS

MOST_HILLS, N_PICKS = 20_000, 64
"""The first hills fall the most, and so many of those are compared."""

FEWEST_HILLS, LEAST_FALL = 20, 0.02
"""With fewer hills, or a smaller scatter of their logarithms, the fall is not measured."""

WRONG = 1.5
"""A smaller factor may come from a TEMP that is not the thermostat's, which does no harm."""

EXACT, NEAR = 0.98, 1.25
"""A unit is wrong if the law explains this share of the fall, within this factor of that unit's."""

_UNITS = {name: ENERGY_WORDS[name.casefold()] for name in ("kcal/mol", "eV", "hartree")}
_UNITS["kJ/mol"] = 1 / _UNITS["kcal/mol"]  # For kJ/mol that were read as kcal/mol.


def on_tempering(walkers: Sequence[Hills], kt: float) -> list[Finding]:
    """Refuse hills in another unit, and doubt ones that felt more or less bias than is given."""
    for hills in walkers:
        factor, explained = _fall(hills, [h for h in walkers if h.cvs == hills.cvs], kt)
        if 1 / WRONG < factor < WRONG:
            continue
        start = "The hills fall {factor:.2g} times as fast as their sum and the temperature allow."
        for name, size in _UNITS.items():
            if explained > EXACT and 1 / NEAR < factor / size < NEAR:
                remedy = spelled(f'energy_unit="{name}"')
                raise ValueError(
                    f"{start.format(factor=factor)} They seem to be in {name}: read them with "
                    f"{remedy}."
                )
        text = (
            f"{start} Give the HILLS of all walkers, each once, and check their unit of energy and "
            "the temperature. Only a further tempering, such as TTBIASFACTOR, makes this harmless."
        )
        return [doubt("hills-fall", text, factor=factor)]
    return []


def _fall(hills: Hills, felt: Sequence[Hills], kt: float) -> tuple[float, float]:
    """The slope of ln(height) against V over that of the law, and the share that it explains."""
    count = min(len(hills.times), MOST_HILLS)
    if hills.bias_factor == np.inf or count < FEWEST_HILLS:
        return 1.0, 0.0
    picks = np.unique(np.linspace(0, count - 1, N_PICKS).astype(int))
    logarithms = np.log(np.maximum(hills.heights[picks], 1e-300))
    energies = np.sum([h.before(hills.centers[picks], hills.times[picks]) for h in felt], axis=0)
    if logarithms.std() < LEAST_FALL or not energies.std():
        return 1.0, 0.0
    slope = np.polyfit(energies, logarithms, 1)[0]
    explained = np.corrcoef(energies, logarithms)[0, 1] ** 2
    return float(-slope * kt * (hills.bias_factor - 1)), float(explained)

"""Where the windows go, how stiff they are, and how often they are recorded."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import openmm
import scipy

from ..core.units import Array
from ..cvs.base import CV
from ..cvs.bound import Molecules
from ..cvs.collection import CVSet
from ..drives.forces import Trap
from ..recording.run_conditions import active_integrator, step_size
from ..recording.sampler import current_frame
from .ladder import SCOUT, Ladder, OutOfTime, Spring, spring_of
from .route import N_SPACINGS, ROLES, SOURCE, TARGET

APART, GAP = 2.2, 3.4
"""In standard deviations: how far apart the first windows are, and how far is a gap."""
LOOSE, STIFFER, STIFFEST = 1.7, 3.0, 100.0
"""A window that is so much wider than its spring's own width sits on a barrier. It gets a spring
that is stiffer by the second factor, and up to the third beside the first windows'."""
TURN_PER_STEP = 0.3
"""In radians, of the stiffest spring's own vibration."""
SCOUTING, MOST_SCOUTING = 2000, 128_000
"""In steps. No first piece is shorter than the first."""
INDEPENDENT_SAMPLES, FEWEST_FRAMES, FEWEST_IN_A_HURRY = 15, 500, 100
"""In the first piece of a run. The last holds if `max_time` allows no more."""
SMOOTH, MOST_RELAXED = 0.75, 0.1
"""Successive displacements correlate by the first, so that the frames resolve the velocity. If not
even the steps do, a frame covers the second share of a window's mean squared displacement."""
RISE, FLAT = 4.0, 2.0
"""In kT. The windows go on into the source until the free energy has risen by the first. An open
source is a bulk, as beside a membrane, if it changes by less than the second far out."""
FLAT_SHARE, FLAT_BEYOND = 0.25, 3
"""That change is also less than this share of the barrier, whose own top would else pass for flat,
and is judged only so many windows into the source."""
MOST_WINDOWS, MOST_BEYOND = 150, 60


class Layout(NamedTuple):
    """The `stiffness` of the first windows, the `stiffest` of any, and a first piece in steps."""

    kt: float
    stiffness: float
    stiffest: float
    interval: int
    n_steps: int


def stiffest_spring(simulation: openmm.app.Simulation, cv: CV) -> tuple[float, float]:
    """The stiffest that the integrator's step resolves, and the CV's value now."""
    molecules = Molecules.from_simulation(simulation)
    (bound,), (positions, box) = (
        CVSet([cv], molecules).bound,
        current_frame(simulation.context, molecules.periodic),
    )
    try:
        Trap(cv, 0.0, 1.0).attach(
            openmm.XmlSerializer.clone(simulation.system), simulation.topology
        )
    except (ValueError, TypeError, NotImplementedError, openmm.OpenMMException) as error:
        raise ValueError(f"{cv.name!r} cannot be biased, so choose another CV. {error}") from error
    bound.check(positions[:, bound.atoms], box, driven=True)
    value, gradient = bound.evaluate(positions[:, bound.atoms], box)
    masses = molecules.masses[bound.atoms]
    mobility = np.sum(gradient[0, masses > 0] ** 2 / masses[masses > 0, None])
    if not mobility > 0:
        raise ValueError(
            f"{cv.name!r} cannot be biased: it does not change when the atoms that are free move a "
            "little. Choose a smooth CV of atoms that have mass."
        )
    integrator = active_integrator(simulation.integrator)
    step = step_size(integrator)
    squared = (TURN_PER_STEP / step) ** 2
    if isinstance(integrator, openmm.BrownianIntegrator):
        squared = (
            TURN_PER_STEP**2
            / step
            * integrator.getFriction().value_in_unit(openmm.unit.picosecond**-1)
        )
    return squared / mobility, float(value[0])


def scouted(ladder: Ladder, kt: float, stiffest: float, here: float) -> Layout:
    """From a run in one window, which is doubled until it shows how fast the CV relaxes."""
    stiffness = min(kt * (APART / ladder.route.spacing) ** 2, stiffest / STIFFER)
    n_runs, budget = 2 * len(ladder.route.centers()), ladder.max_time / ladder.step
    n_steps = int(np.clip(budget / n_runs / 2, FEWEST_IN_A_HURRY, SCOUTING))
    # The Simulation may have moved on since the folder was begun.
    spring = next(map(spring_of, ladder.pieces(SCOUT)), Spring(here, stiffness))
    while True:
        if ladder.pieces(SCOUT):
            values = ladder.offsets(SCOUT, spring.center)
            length = INDEPENDENT_SAMPLES * _between_samples(values)
            n_steps = len(values)
            # A folder that has windows has settled on their interval.
            if ladder.begun or n_steps >= min(length, MOST_SCOUTING, budget / n_runs):
                break
        ladder.scout(spring, n_steps)
    interval = _interval(values)
    frames = min(
        max(max(length, SCOUTING) / interval, FEWEST_FRAMES), budget / n_runs / interval / 3
    )
    n_steps = interval * round(max(frames, FEWEST_IN_A_HURRY))
    return Layout(kt, stiffness, min(stiffest, STIFFEST * stiffness), interval, n_steps)


def _correlation(values: Array) -> Array:
    centred = values - values.mean()
    sums = scipy.signal.correlate(centred, centred)[len(values) - 1 :]
    return sums / max(sums[0], 1e-300)


def _between_samples(values: Array) -> float:
    """Steps between independent samples. The square shows the energy of a window that rings."""
    found = []
    for own in (values, (values - values.mean()) ** 2):
        sums = 2 * np.cumsum(_correlation(own)[: len(own) // 4]) - 1
        is_summed = np.arange(len(sums)) > 3 * np.maximum.accumulate(sums)
        found.append(sums[: is_summed.argmax() if is_summed.any() else None].max())
    return float(max(found))


def _interval(values: Array) -> int:
    def msd(lag: int) -> float:
        return float(np.mean((values[lag:] - values[:-lag]) ** 2))

    def is_fine(lag: int) -> bool:
        is_smooth = msd(2 * lag) > 2 * (1 + SMOOTH) * msd(lag)
        return is_smooth if has_velocity else msd(lag) < MOST_RELAXED * 2 * values.var()

    has_velocity, lag = msd(2) > 2 * (1 + SMOOTH) * msd(1), 1
    while lag < len(values) // 50 and is_fine(longer := max(lag + 1, round(1.2 * lag))):
        lag = longer
    return lag


def lay_out(ladder: Ladder, layout: Layout) -> None:
    """Add windows until they cover the route with no gap, from either side.

    Once they have, a further window is left out if `max_time` has no room for it.
    """
    springs, rules = _first(ladder, layout), (_stiffer, _further, _in_gaps)
    try:
        ladder.add(springs, layout.n_steps, layout.interval)
        while springs := next(filter(None, (rule(ladder, layout) for rule in rules)), []):
            ladder.add(springs, layout.n_steps, layout.interval)
    except OutOfTime:
        if not ladder.has_rounds:
            raise


def _first(ladder: Ladder, layout: Layout) -> list[Spring]:
    known = np.array([spring.center for spring in ladder.begun.values()])
    centers = ladder.route.centers().tolist()
    return [
        Spring(x, layout.stiffness)
        for x in centers
        if not np.isclose(x, known, 0, 1e-9 * abs(ladder.route.spacing)).any()
    ]


def _stiffer(ladder: Ladder, layout: Layout) -> list[Spring]:
    found = []
    for window, (center, stiffness) in ladder.springs.items():
        both = np.concatenate([ladder.offsets(2 * window + side, center) for side in (0, 1)])
        is_new = len(ladder.pieces(2 * window)) == 1
        if (
            is_new
            and stiffness * both.var() > LOOSE**2 * layout.kt
            and stiffness < layout.stiffest / 1.01
        ):
            found.append(Spring(center, min(STIFFER * stiffness, layout.stiffest)))
    return found


class _Profile(NamedTuple):
    """One side's windows, in the order of their means."""

    centers: Array
    stiffnesses: Array
    means: Array
    widths: Array
    forces: Array
    """The slope of the landscape at each mean."""

    @classmethod
    def of(cls, ladder: Ladder, side: int) -> _Profile:
        rows, period = [], ladder.route.period
        for window, (center, stiffness) in ladder.springs.items():
            offsets = ladder.offsets(2 * window + side, center)
            mean = (center + offsets.mean()) % period if period else center + offsets.mean()
            rows.append((center, stiffness, mean, offsets.std(), -stiffness * offsets.mean()))
        return cls(*np.array(sorted(rows, key=lambda row: row[2])).T)


def _further(ladder: Ladder, layout: Layout) -> list[Spring]:
    """Into each region, and through the source's well, whose size counts as the barrier does."""
    route, found = ladder.route, list[Spring]()
    for side, (role, region) in enumerate(() if route.period else zip(ROLES, route.regions)):
        own = _Profile.of(ladder, side)
        outwards = route.spacing * (1 if side == TARGET else -1)
        order = np.argsort(own.centers / outwards)
        centers, mean = own.centers[order], own.means[order[-1]]
        low, high = region.interval(0)
        is_reached = mean > low if outwards > 0 else mean < high
        energies = scipy.integrate.cumulative_trapezoid(own.forces[order], centers, initial=0)
        out = (centers - np.mean(route.anchors)) / outwards
        is_closed = side == TARGET or energies[-1] - energies[out > 0].min() > RISE * layout.kt
        beyond = (centers[-1] - route.anchors[side]) / outwards
        if beyond > FLAT_BEYOND - 0.5 and np.isinf(high if outwards > 0 else low):
            flat = min(FLAT * layout.kt, FLAT_SHARE * np.ptp(energies))
            is_closed = is_closed or np.ptp(energies[out > out[-1] / 2]) < flat
        if is_reached and is_closed:
            continue
        if beyond < (MOST_BEYOND if is_reached else N_SPACINGS) - 0.5:
            found.append(Spring(centers[-1] + outwards, layout.stiffness))
        elif not is_reached:
            raise ValueError(
                f"The springs cannot reach the {role} ({region.text}): one at {centers[-1]:.3g} "
                f"gets no further than {mean:.3g}. Check that the CV can take such values, and "
                "that the region is in its unit."
            )
    return found


def _in_gaps(ladder: Ladder, layout: Layout) -> list[Spring]:
    """Each is placed so that the mean force, taken as straight, leaves it in the middle."""
    period = ladder.route.period
    for side in (SOURCE, TARGET):
        own, found, hopeless = _Profile.of(ladder, side), [], []
        count = len(own.means)
        for i, j in ((i, (i + 1) % count) for i in range(count if period else count - 1)):
            way = (own.means[j] - own.means[i]) % period if period else own.means[j] - own.means[i]
            if way < GAP * own.widths[[i, j]].mean():
                continue
            middle, bend = own.means[i] + way / 2, (own.forces[i] - own.forces[j]) / way
            stiffness = min(max(1.3 * own.stiffnesses[[i, j]].max(), 2.5 * bend), layout.stiffest)
            if count < MOST_WINDOWS and (
                way < 2 * GAP * own.widths[[i, j]].mean()
                or own.stiffnesses[[i, j]].min() < layout.stiffest / 1.01
            ):
                center = ladder.route.shortest(middle + own.forces[[i, j]].mean() / stiffness)
                found.append(Spring(float(center), stiffness))
            else:
                hopeless.append(middle)
        if found:
            return found
        # One way round a circle may be closed.
        if len(hopeless) > bool(period):
            raise ValueError(
                f"The springs cannot reach the way between the regions near {hopeless[0]:.3g}: the "
                "CV jumps across it under the stiffest that the step allows. Choose a CV that "
                "changes smoothly on the barrier, or shorten the integrator's step and use a new "
                "folder."
            )
    return []

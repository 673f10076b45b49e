"""The flux of transitions, from walkers that start on the barrier and run both ways in time.

Draw points of the equilibrium with an extra weight w(y). If a point lies on a path from one basin
to another, count 1 / ∫w dt along that path. The mean count is the number of such paths per time,
for any w that none can avoid. With the overdamped flux density for w, a third or so of the points
lie on one, however high the barrier and however large the friction.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.random import SeedSequence

from ..core import jackknife
from ..core.linalg import symmetric_part
from ..core.units import Array
from ..integrators.scheme import Scheme
from ..integrators.step_size import step_cost, step_for_positions
from ..models.gle_model import GLEModel, time_reversed, total_friction
from ..models.walkers import WalkerState
from ..potentials.base import hessians_of
from .committors import Network, eliminated
from .rate_theory import Barrier

FIRST_BATCH, LARGEST_BATCH, N_GROUPS = 1024, 16384, 32
MOST_FRAMES = 2**20
"""Of one round, in which all walkers that are still on their way take the same steps."""
FRAMES_ACROSS, FRAMES_AT_AN_EDGE = 6, 40
"""Frames in the time to cross the barrier's width; more where a region begins on the barrier."""
MINOR_FLUX = 1e-3
"""Two basins whose own flux is below this share of the passage's get no walkers of their own."""
UNDECIDED, MATTERS = 0.02, 0.005
"""Cells whose committor is this far from 0 and 1 are simulated, if they hold this share."""


class Shots(NamedTuple):
    """The passage as the walkers measured it."""

    mean_time: float
    """The mean first-passage time (MFPT) from the source to the target."""
    error: float
    transit_time: float
    """The mean duration of the paths that left a basin for another."""
    lost: float
    """The share of the walkers that had reached no basin when their time was up."""


class Shooter:
    """For a model with the landscape and the masses that `network` was made of."""

    def __init__(
        self, model: GLEModel, network: Network, barrier: Barrier, seed: SeedSequence
    ) -> None:
        self._network, self._barrier, cells = network, barrier, network.cells
        self._rng, self.spent = np.random.default_rng(seed), 0.0
        self._model = model
        curvature = max(barrier.squared_frequency, self._steepest(cells.points[barrier.picks]))
        dt = step_for_positions(model, curvature)
        self._schemes = [Scheme(m, dt, positions_only=True) for m in (time_reversed(model), model)]
        self._starts = self._start_weights()
        self._density = self._starts / np.maximum(network.weights, 1e-300)
        frequency, growth = np.sqrt(barrier.squared_frequency), barrier.growth(model)[0]
        move = 1 / (frequency * (FRAMES_AT_AN_EDGE if self._meets_an_edge() else FRAMES_ACROSS))
        pause = max(move, move**2 * frequency**2 / growth / 2)
        self._stride = max(round(pause / dt), 1)
        if pause < dt / 2:
            self._schemes = [Scheme(s.model, 2 * pause, positions_only=True) for s in self._schemes]
        self._cost = self._stride * step_cost(model) + 60 * model.n_cvs

    def run(self, precision: float, budget: float, most: int = 2**22) -> Shots:
        """Until the mean time is known to this share, or `budget` is spent, or `most` are shot."""
        count = self._network.n_basins
        sums, n, transit, lost = np.zeros((N_GROUPS, count, count)), 0, np.zeros(2), 0
        populations, size = self._populations(budget / 8), min(FIRST_BATCH, most)
        while size > 0:
            weights, y, z = self._draw(self._starts, size)
            back, ahead = (self._follow(way, y, z, budget) for way in (0, 1))
            crossed = (back[0] != ahead[0]) & (back[0] >= 0) & (ahead[0] >= 0)
            dwell = self._density[self._network.cells.locate(y)] + back[1] + ahead[1]
            counts = np.where(crossed, weights / np.maximum(dwell, 1e-300), 0.0) / self._pause
            np.add.at(sums, (np.arange(size) % N_GROUPS, back[0], ahead[0]), counts)
            transit += counts @ np.column_stack([(back[2] + ahead[2]) * self._pause, counts**0])
            n, lost = n + size, lost + int(np.count_nonzero((back[0] < 0) | (ahead[0] < 0)))
            time, error = self._estimate(sums / n, populations)
            wanted = n * (min(error / time, 1) / precision) ** 2 if time < np.inf else 4 * n
            missing = 1.1 * wanted - n if wanted > n else 0
            affordable = n * (budget / self.spent - 1)
            more = min(missing, affordable, most - n)
            size = N_GROUPS * int(np.ceil(min(more, LARGEST_BATCH) / N_GROUPS))
        return Shots(time, error, float(transit[0] / max(transit[1], 1e-300)), lost / n)

    @property
    def _pause(self) -> float:
        return self._stride * self._schemes[0].dt

    def _estimate(self, groups: Array, populations: Array) -> tuple[float, float]:
        friction = total_friction(self._model.drift, self._model.n_cvs)
        if len(populations[0]) == 2 or np.allclose(friction, friction.T):
            groups = symmetric_part(groups)  # As many paths go one way as the other.
        stack = jackknife.leave_one_out(groups)
        stack[1:] *= N_GROUPS / (N_GROUPS - 1)
        times = np.array([eliminated(*pair)[0] for pair in zip(stack, populations)])
        if not np.isfinite(times).all():
            return float(times[0]), np.inf
        weights = jackknife.block_weights(np.ones(N_GROUPS))
        return float(times[0]), float(jackknife.standard_error(times, weights))

    def _start_weights(self) -> Array:
        network, barrier = self._network, self._barrier
        weights = barrier.flux / barrier.flux.sum()
        for i, j in zip(*np.nonzero(np.triu(barrier.fluxes > MINOR_FLUX * barrier.flux.sum()))):
            share = 1 / (network.n_basins - 1) / barrier.fluxes[i, j]
            weights = weights + share * network.flux(*network.committors[[i, j]])
        return weights

    def _meets_an_edge(self) -> bool:
        """Whether a region begins where transitions are still undecided."""
        network, flux = self._network, self._barrier.flux
        return bool(flux[network.basins >= 0].max() > 0.05 * flux.max())

    def _steepest(self, y: Array) -> float:
        """The largest squared frequency at most of these points."""
        cells, root = self._network.cells, self._model.velocity_root
        hessians = symmetric_part(hessians_of(cells.landscape.evaluate, y, cells.spacing / 100))
        largest = np.abs(np.linalg.eigvalsh(root.T @ hessians @ root)).max(axis=1) / self._model.kt
        return float(np.quantile(largest, 0.9))

    def _draw(self, shares: Array, n: int) -> tuple[Array, Array, Array]:
        """Points from cells with these shares, the weights that make them exact, and momenta."""
        cells, rng, total = self._network.cells, self._rng, np.cumsum(shares)
        picks = np.searchsorted(total, (rng.permutation(n) + rng.random(n)) / n * total[-1])
        y = cells.points[picks] + rng.uniform(-0.5, 0.5, (n, len(cells.lower))) * cells.spacing
        weights = total[-1] * np.exp(cells.energies[picks] - cells.energy(y))
        return weights, y, rng.standard_normal((n, len(self._model.drift)))

    def _populations(self, budget: float) -> Array:
        """A stack of the weight of the walkers that were last in each basin."""
        network = self._network
        totals = network.committors @ network.weights
        shares = np.where(network.committors.max(axis=0) < 1 - UNDECIDED, network.weights, 0.0)
        if shares.sum() < MATTERS * self._barrier.waiting.sum():
            return np.tile(totals, (N_GROUPS + 1, 1))
        n = 4 * FIRST_BATCH
        weights, y, z = self._draw(shares, n)
        found = self._follow(0, y, z, budget)[0]
        expected = network.committors[:, network.cells.locate(y)]
        excess = (found == np.arange(len(totals))[:, None]) - expected
        groups = (excess * np.where(found >= 0, weights, 0.0)).T.reshape(N_GROUPS, -1, len(totals))
        return np.maximum(totals + jackknife.leave_one_out(groups.sum(axis=1)) / n, 1e-300)

    def _follow(self, way: int, y: Array, z: Array, budget: float) -> tuple[Array, Array, Array]:
        """Run back (0) or ahead (1) to a basin. Return it, Σw on the way, and the frames taken."""
        from ..integrators.numba_engine import NumbaEngine

        network, scheme, d = self._network, self._schemes[way], y.shape[1]
        z = z * np.where((np.arange(z.shape[1]) < d) & (way == 0), -1, 1)
        found = network.basin_of(y, np.sum(z[:, :d] ** 2, axis=1) / 2)
        dwell, frames, whiten = np.zeros(len(y)), np.zeros(len(y)), np.linalg.inv(scheme.root)
        going, length, start = np.flatnonzero(found < 0), 8, self.spent
        values, z = network.cells.coordinates.to_values(y[going]), z[going]
        while len(going) and self.spent - start < budget:
            state = WalkerState(values, z, np.zeros(len(z)), 0.0, 0)
            seed = SeedSequence(self._rng.integers(2**63))
            engine = NumbaEngine(scheme, state, seed, None)
            n = max(min(length := int(1.5 * length), MOST_FRAMES // len(going)), 8)
            path, rates, _ = engine.advance_coordinates(0.0, n, self._stride)
            self.spent += max(len(going), 64) * n * self._cost
            kinetic = np.sum((rates @ whiten.T) ** 2, axis=2) / 2 if network.bottoms else 0.0
            basins = network.basin_of(path, kinetic)
            before = np.cumsum(basins >= 0, axis=1) == 0
            dwell[going] += np.sum(self._density[network.cells.locate(path)] * before, axis=1)
            frames[going] += (count := before.sum(axis=1))
            found[going] = basins[np.arange(len(going)), np.minimum(count, n - 1)]
            values, z, _ = engine.variables()
            values, z, going = values[count == n], z[count == n], going[count == n]
        return found, dwell, frames

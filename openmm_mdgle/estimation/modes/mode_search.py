"""Growing an embedding one mode at a time, until the next would only fit noise."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.progress import progress_bar
from ...core.units import Array
from ..priors import LEAST_FLOOR
from .effort import Effort
from .least_squares import levenberg_marquardt
from .model_curves import ModelCurves
from .objective import Objective, Target
from .parameters import Embedding, Mode, Ranges

NOISE_FACTOR = 4.0
"""A mode must lower χ² by this many standard deviations more than noise alone would let it."""
LEAST_GAIN = 4.0
"""And by this much, or by a fiftieth of the number of residuals, so that it matters."""
UNEXPLAINED, POOR = 2 * LEAST_FLOOR, 4 * LEAST_FLOOR
"""Misfits beyond the noise that are worth a bolder search, and that are worth any small gain."""
SMALL_GAIN = 0.005
"""The share of χ² that a mode must remove while the fit is poor. Less is the optimiser's own."""
ESCAPE_GAIN = 0.1
"""The share of χ² that dropping a mode must remove to show that the minimum was a poor one."""


class Optimum(NamedTuple):
    """A refined embedding, its χ², and the derivatives of its residuals."""

    embedding: Embedding
    cost: float
    jacobian: Array


def refine(objective: Objective, start: Embedding, ranges: Ranges, n_steps: int) -> Optimum:
    """The nearest minimum with the same modes."""

    @functools.lru_cache(1)
    def at(point: bytes) -> tuple[Embedding, ModelCurves]:
        embedding = start.at(np.frombuffer(point))
        return embedding, objective.curves_of(embedding)

    point, cost, jacobian = levenberg_marquardt(
        lambda point: objective.linearised(*at(point.tobytes())),
        lambda point: objective.cost(*at(point.tobytes())),
        start.vector(),
        start.bounds(ranges),
        lambda point: at(point.tobytes())[0].scales(ranges),
        n_steps=n_steps,
    )
    return Optimum(start.at(point), cost, jacobian)


def _span(objective: Objective, optimum: Optimum) -> Array:
    """An orthonormal basis of the directions in which the parameters can move the residuals."""
    jacobian = optimum.jacobian
    scaled = jacobian / np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300)
    values, vectors = np.linalg.eigh(scaled.T @ scaled)
    keep = values > 1e-8
    return scaled[: len(objective.noise)] @ (vectors[:, keep] / np.sqrt(values[keep]))


def _is_better(objective: Objective, larger: Optimum, smaller: Optimum) -> bool:
    """Takeuchi's criterion: the jackknife shows how much χ² correlated noise alone would yield."""
    new, old = (_span(objective, optimum).T @ objective.noise for optimum in (larger, smaller))
    absorbed = new.T @ new - old.T @ old
    mean = np.trace(absorbed)
    spread = np.sqrt(2) * min(np.linalg.norm(absorbed), mean)
    least = max(LEAST_GAIN, len(objective.noise) / 50)
    return smaller.cost - larger.cost > max(3 * mean, mean + NOISE_FACTOR * spread, least)


def _shapes(ranges: Ranges, effort: Effort) -> list[Array]:
    """A grid of decaying and oscillating modes, coarser where each is costly."""

    def grid(low: float, high: float, per_octave: float) -> Array:
        return np.linspace(np.log(low), np.log(high), 2 + int(per_octave * np.log2(high / low)))

    shapes = [np.array([rate]) for rate in grid(1.5 * ranges.slowest, ranges.fastest / 1.5, 1)]
    for frequency in grid(2 * ranges.slowest, ranges.highest / 1.1, effort.frequencies_per_octave):
        for ratio in effort.dampings:
            rate = max(frequency + np.log(ratio), np.log(1.1 * ranges.slowest))
            shapes.append(np.array([rate, frequency, -0.5]))
    return shapes


def _best_coupling(effect: Array, residuals: Array, d: int) -> tuple[float, Array]:
    """The gain in χ², and the c, of a mode that changes the residuals by effect·vec(c cᵀ)."""
    pull = -(residuals @ effect).reshape(d, d)
    best = 0.0, np.zeros(d)
    for vector in np.linalg.eigh(pull + pull.T)[1].T[-2:]:
        change = effect @ np.outer(vector, vector).ravel()
        along, norm = -residuals @ change, change @ change
        if along > 0 and along**2 / norm > best[0]:
            best = along**2 / norm, vector * np.sqrt(along / norm)
    return best


def _proposals(
    objective: Objective, now: Optimum, ranges: Ranges, count: int, breadth: int
) -> list[list[Mode]]:
    """Promising sets of `count` new modes, judged to first order with the old ones adjusting."""
    embedding, d, effort = now.embedding, now.embedding.d, objective.target.effort
    response: ModelCurves = objective.curves_of(embedding)
    basis, shapes = _span(objective, now), _shapes(ranges, effort)
    effects = []
    for shape in shapes:
        change = response.to_new_mode(Mode(np.zeros((1, d)), shape, ranges.slowest))
        effect = objective.sensitivity(change.reshape(-1, d, d, d * d))
        effects.append(effect - basis @ (basis.T @ effect))

    def mode(k: int, coupling: Array) -> Mode:
        two_sided = embedding.rotation is not None and len(shapes[k]) > 1
        rows = [coupling, np.zeros(d)] if two_sided else [coupling]
        return Mode(np.array(rows), shapes[k], ranges.slowest)

    residuals = objective.residuals(embedding, response)
    if count > 1:
        chosen = []
        for _ in range(count):
            options = [_best_coupling(effect, residuals, d) for effect in effects]
            k = max(range(len(shapes)), key=lambda k: options[k][0])
            residuals = residuals + effects[k] @ np.outer(options[k][1], options[k][1]).ravel()
            chosen.append(mode(k, options[k][1]))
        return [chosen]
    options = [_best_coupling(effect, residuals, d) for effect in effects]
    picks: list[int] = []
    for k in sorted(range(len(shapes)), key=lambda k: -options[k][0]):
        alike = [j for j in picks if len(shapes[j]) == len(shapes[k])]
        distinct = all(np.abs(shapes[j] - shapes[k])[:2][-1] > 1 for j in alike)
        if distinct and len(alike) < breadth * (min(len(shapes[k]), 2) if effort.thorough else 1):
            picks.append(k)
    return [[mode(k, options[k][1])] for k in picks]


def _with_modes(
    objective: Objective, embedding: Embedding, modes: list[Mode], harm: float = 1.5
) -> Embedding:
    """Add modes as strongly as does little harm before the old ones have adjusted."""
    # Where L has gone to zero it has no gradient, and would stay there.
    rate = (
        np.abs(embedding.friction_root).max() ** 2 + 1e-3 / objective.target.lags.displacement[-1]
    )
    root = np.linalg.cholesky(
        embedding.friction_root @ embedding.friction_root.T + 1e-3 * rate * np.eye(embedding.d)
    )
    limit = harm * objective.cost(embedding) + 10
    for strength in 0.5 ** np.arange(10):
        added = tuple(mode._replace(coupling=mode.coupling * strength) for mode in modes)
        trial = replace(embedding, friction_root=root, modes=embedding.modes + added)
        if objective.cost(trial) < limit:
            break
    return trial


def _grown(
    objective: Objective, now: Optimum, ranges: Ranges, count: int, *, hard: bool
) -> Optimum:
    """The best embedding with `count` more modes. Trying `hard` takes more and bolder starts."""
    starts = [
        _with_modes(objective, now.embedding, modes, harm)
        for modes in _proposals(objective, now, ranges, count, 2 if hard else 1)
        for harm in ((1.02, 30.0) if hard else (1.5,))
    ]
    if len(starts) > 1:
        trials = [refine(objective, start, ranges, 15) for start in starts]
        starts = [min(trials, key=lambda trial: trial.cost).embedding]
    return refine(objective, starts[0], ranges, objective.target.effort.growth_steps)


def _shrunk(objective: Objective, now: Optimum, ranges: Ranges) -> Optimum:
    """The best embedding with one mode fewer."""
    modes = now.embedding.modes
    rest = (replace(now.embedding, modes=modes[:k] + modes[k + 1 :]) for k in range(len(modes)))
    trials = [refine(objective, _with_modes(objective, e, []), ranges, 6) for e in rest]
    return refine(objective, min(trials, key=lambda trial: trial.cost).embedding, ranges, 40)


def search(
    target: Target, start: Embedding, ranges: Ranges, n_modes: int | None
) -> tuple[Objective, Optimum]:
    """Fit `n_modes` modes, or as many as the data supports."""
    effort = target.effort
    thorough, most, batch = effort.thorough, effort.most_modes, effort.batch
    embedding = refine(Objective(target, start), start, ranges, 40).embedding
    with progress_bar(None, "Fitting", " rounds", None) as bar:
        for _ in range(2 * most):
            objective = Objective(target, embedding)
            now = refine(objective, embedding, ranges, effort.round_steps)
            bar.update()
            if (count := min(batch, most - len(embedding.modes))) <= 0 or n_modes == 0:
                break
            larger = _grown(objective, now, ranges, count, hard=False)
            unexplained = objective.floor > UNEXPLAINED
            if thorough and unexplained and not _is_better(objective, larger, now):
                larger = _grown(objective, now, ranges, count, hard=True)
            # While the misfit is far above the noise, small gains add up. Pruning judges them.
            poor = thorough and objective.floor > POOR
            if _is_better(objective, larger, now) or (
                poor and larger.cost < (1 - SMALL_GAIN) * now.cost
            ):
                embedding = larger.embedding
            elif batch > 2:
                embedding, batch = now.embedding, 2
            elif thorough and unexplained and now.embedding.modes:
                # An early mode may have led into a poor minimum, which is left by dropping it.
                embedding = _shrunk(objective, now, ranges).embedding
                if objective.cost(embedding) > (1 - ESCAPE_GAIN) * now.cost:
                    break
            else:
                break

    while n_modes is not None and (missing := n_modes - len(now.embedding.modes)):
        count = min(missing, batch)
        if count > 0:
            now = _grown(objective, now, ranges, count, hard=False)
        else:
            now = _shrunk(objective, now, ranges)
    while n_modes is None and thorough and len(now.embedding.modes) > 1:
        if _is_better(objective, now, smaller := _shrunk(objective, now, ranges)):
            break
        now = smaller
    if n_modes is not None:
        objective = Objective(target, now.embedding)
        now = refine(objective, now.embedding, ranges, 60)
    return objective, now

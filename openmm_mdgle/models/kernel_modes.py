"""A tabulated kernel as a Prony series: decaying and oscillating modes, each a thermal bath.

A mode is c exp(−a t) cᵀ, where a is a diagonal of rates plus an antisymmetric matrix. Kernels are
whitened here, and times are in units of the table's length.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from ..core.findings import caution, warn
from ..core.linalg import symmetric_part, transposed
from ..core.spelling import spelled
from ..core.units import Array

MOST_ROWS, FITTED_ROWS = 2**15, 400
"""Of the even grid that the table is put on, and of each of the three spacings that are fitted."""
GOOD, POOR = 0.005, 0.03
"""Misfits, rms over the kernel's own."""
GAIN, SMALL_GAIN = 0.93, 0.98
"""The factor on the misfit that earns a further mode, and while the fit is still poor."""
NEGATIVE, DECAYED = 0.01, 0.02
"""As shares of their peaks: a spectrum's dip that rounding cannot explain, and a kernel's end."""
MODES_PER_CV, MOST_JOINED, TRIES = 16, 20, 4
SLOWEST = 0.2
"""A slower mode would look constant over the table, and add any amount of friction beyond it."""


class KernelTable(NamedTuple):
    """A whitened kernel on evenly spaced times from 0 to `length` ps, in ps⁻²."""

    length: float
    values: Array

    @property
    def dt(self) -> float:
        """The spacing in ps."""
        return self.length / (len(self.values) - 1)


def to_table(times: Array, kernel: Array) -> KernelTable:
    """Check a (times, d, d) table, and put it on an even grid."""
    if len(times) < 8 or times[0] != 0 or np.any(np.diff(times) <= 0):
        raise ValueError(
            "The kernel's times must start at 0 and increase, and there must be 8 or more. They "
            f"begin {times[:3].tolist()}."
        )
    start = kernel[0]
    if np.abs(start - start.T).max() > 0.05 * np.abs(start).max():
        raise ValueError(
            "M Γ(0) must be symmetric, and is not. The kernel is per unit mass: from a friction "
            "kernel ζ(t), give M⁻¹ ζ(t). Check also that it is not transposed."
        )
    n = min(round(times[-1] / np.diff(times).min()) + 1, MOST_ROWS)
    even = np.linspace(0, times[-1], n)
    values = scipy.interpolate.CubicSpline(times, kernel)(even)
    lost = np.abs(scipy.interpolate.CubicSpline(even, values)(times) - kernel).max()
    if n == MOST_ROWS and lost > POOR * np.abs(kernel).max():
        raise ValueError(
            f"The kernel changes within {even[1]:.2g} ps, and its table is {times[-1]:g} ps long. "
            "No model spans so many time scales. Cut the table where the kernel has decayed, or "
            "take its first peak out and give that as instantaneous friction."
        )
    return KernelTable(float(times[-1]), values)


def check_thermal(table: KernelTable, direct: Array) -> None:
    """Refuse a kernel whose spectrum, with the instantaneous friction, is negative somewhere."""
    n, peak = len(table.values), np.abs(table.values).max()
    tail = np.sqrt(np.mean(table.values[-max(n // 10, 2) :] ** 2))
    # Cutting a kernel short makes its spectrum ring. A triangular taper cannot make it negative.
    cut = np.abs(table.values[-max(n // 10, 2) :]).max() > NEGATIVE / 10 * peak
    taper = np.linspace(1, 0, n) if cut else np.ones(n)
    taper[0] = 0.5
    size = scipy.fft.next_fast_len(8 * n)
    half = table.dt * scipy.fft.rfft(table.values * taper[:, None, None], size, axis=0) + direct
    spectrum = np.linalg.eigvalsh((half + transposed(half).conj()) / 2)
    noise = min(tail, DECAYED * peak) * np.sqrt(n) * table.dt
    lowest = spectrum[:, 0].argmin()
    if spectrum[lowest, 0] < -max(NEGATIVE * spectrum.max(), 3 * noise):
        frequency = 2 * np.pi * lowest / (size * table.dt)
        raise ValueError(
            f"No thermal bath has this kernel: at the frequency {frequency:.3g} rad/ps its "
            f"friction is negative ({spectrum[lowest, 0]:.3g} per ps), so its noise would need "
            "a negative power. Check its sign, give the instantaneous friction that goes with it, "
            f"or {spelled('fit()')} the correlations that it came from."
        )


def embed(table: KernelTable) -> tuple[Array, Array]:
    """The couplings (d, m) and the drift (m, m) of auxiliary variables that give this kernel."""
    d = table.values.shape[-1]
    if not table.values.any():
        return np.zeros((d, 0)), np.zeros((0, 0))
    problem, misfit = _Problem(table), np.inf
    modes: list[Array] = []
    while misfit > GOOD and len(modes) < MODES_PER_CV * d:
        better, trial = problem.grown(modes, 1.0)
        if better > GAIN * misfit:  # A strong guess can lead the others astray.
            better, trial = problem.grown(modes, 0.2)
        if better > (GAIN if misfit < POOR else SMALL_GAIN) * misfit:
            break
        misfit, modes = better, trial
    # Separate modes step faster, but no sum of them falls off as steeply as a Gaussian does.
    bar = 0.7 * misfit
    tries = TRIES if misfit > POOR / 2 else 0
    for couplings, drift in itertools.islice(problem.realisations(bar), tries):
        better, trial = problem.relax([_as_mode(couplings, drift)])
        if better < min(bar, misfit):
            misfit, modes = better, trial
        if misfit < POOR / 3:
            break
    if misfit > POOR:
        text = (
            "The model misses the table's kernel by {misfit:.1%}. The table may be noisy, or rich "
            "in vibrations. Compare it with model.kernel(times), or {@fit()} the correlations that "
            "it came from."
        )
        warn(caution("kernel-misfit", text, misfit=misfit))
    end = table.values[-max(len(table.values) // 20, 1) :].mean(axis=0)
    if np.abs(end).max() > DECAYED * problem.scale:
        text = (
            "The kernel has not decayed by the table's end, at {max_lag:g} ps, so the model's "
            "total friction rests on a guess of the rest. Give a longer table."
        )
        warn(caution("kernel-cut-off", text, max_lag=table.length))
    couplings, drift = _together(modes, d)
    return couplings * np.sqrt(problem.scale), drift / table.length


def _parts(mode: Array, d: int) -> tuple[Array, Array]:
    """A mode's couplings and its own drift. Its rates are kept as their square roots."""
    m = next(m for m in itertools.count(1) if m * d + m * (m + 1) // 2 == len(mode))
    turns = np.zeros((m, m))
    turns[np.triu_indices(m, 1)] = mode[m * d + m :] * np.abs(mode[m * d + m :])
    rates = mode[m * d : m * d + m] ** 2 + SLOWEST
    return mode[: m * d].reshape(d, m), np.diag(rates) + turns - turns.T


def _together(modes: list[Array], d: int) -> tuple[Array, Array]:
    couplings, blocks = zip(*(_parts(mode, d) for mode in modes))
    return np.hstack(couplings), scipy.linalg.block_diag(*blocks)


def _as_mode(couplings: Array, drift: Array) -> Array:
    """The inverse of `_parts`, for any drift that dissipates."""
    rates, axes = np.linalg.eigh(symmetric_part(drift))
    turns = (axes.T @ (drift - drift.T) @ axes / 2)[np.triu_indices(len(drift), 1)]
    decays = np.sqrt(np.maximum(rates - SLOWEST, SLOWEST / 10))
    roots = decays, np.sign(turns) * np.abs(turns) ** 0.5
    return np.concatenate([(couplings @ axes).ravel(), *roots])


def _thermal(c: Array, a: Array, b: Array) -> tuple[Array, Array] | None:
    """The couplings and the drift of a bath whose kernel is close to c exp(a t) b.

    By the positive real lemma, with the least instantaneous friction that gives it a solution.
    """
    size = np.abs(c @ np.linalg.solve(a, b)).max() + np.abs(c @ b).max() / np.abs(a).max()
    for friction in size * np.geomspace(1e-4, 1, 9):
        try:
            direct = -2 * friction * np.eye(len(c))
            gram = scipy.linalg.solve_continuous_are(a.T, c.T, 0 * a, direct, s=-b)
            root = np.linalg.cholesky(gram)
        except (np.linalg.LinAlgError, ValueError):
            continue
        return (c @ root + np.linalg.solve(root, b).T) / 2, -np.linalg.solve(root, a @ root)
    return None


def _curves(mode: Array, d: int, t: Array) -> Array:
    """A mode's kernel and its integral, of shape (2, times, d, d)."""
    c, a = _parts(mode, d)
    # Eigenvectors fail at critical damping, which a nudge off the real axis avoids.
    rates, vectors = np.linalg.eig(a + 1e-7j * np.abs(a).max() * np.triu(np.ones_like(a), 1))
    weights = np.einsum("ik,kj->kij", c @ vectors, np.linalg.solve(vectors, c.T))
    decay = np.exp(-np.outer(t, rates))
    curves = np.array([decay, (1 - decay) / rates]) @ weights.reshape(len(a), -1)
    return curves.real.reshape(2, -1, d, d)


class _Problem:
    """Least squares on the kernel and on its integral, each relative to its own size."""

    def __init__(self, table: KernelTable) -> None:
        n, self.d = table.values.shape[:2]
        self.scale = np.abs(table.values).max()
        self._values, self._t = table.values / self.scale, np.linspace(0, 1, n)
        spaced = np.linspace(0, n - 1, FITTED_ROWS), np.geomspace(1, n - 1, FITTED_ROWS)
        self._rows = np.union1d(np.arange(min(n, FITTED_ROWS)), np.round(spaced).astype(int))
        integral = scipy.interpolate.CubicSpline(self._t, self._values).antiderivative()(self._t)
        self._target = np.array([self._values, integral])[:, self._rows]
        widths = np.sqrt(np.gradient(self._t[self._rows]))[:, None, None]
        sizes = np.sqrt(np.sum((widths * self._target) ** 2, (1, 2, 3), keepdims=True))
        self._weights = widths / sizes

    def grown(self, modes: list[Array], strength: float) -> tuple[float, list[Array]]:
        """`relax` with one more mode, which oscillates only if that is clearly better."""
        one, two = (self.relax([*modes, new]) for new in self._guesses(modes, strength))
        return one if one[0] < max(two[0] / GAIN, GOOD) else two

    def _guesses(self, modes: list[Array], strength: float) -> list[Array]:
        """The decaying mode and the oscillating one that take most from what is left."""
        left = symmetric_part(self._values - sum(_curves(m, self.d, self._t)[0] for m in modes))
        n, best = len(left), [(-np.inf, np.zeros(0))] * 2
        for rate in np.geomspace(1, n, 4 * int(np.log10(n)) + 2):
            decay = np.exp(-rate * self._t)
            overlaps = scipy.fft.rfft(left * decay[:, None, None], 4 * n, axis=0).real
            sizes, vectors = (x[..., -1] for x in np.linalg.eigh(overlaps))
            for kind, row in enumerate([0, 1 + int(sizes[1:].argmax())]):
                frequency = max(row * np.pi / 2 * (n - 1) / n, rate) if kind else 0.0
                norm = np.sum((decay * np.cos(frequency * self._t)) ** 2)
                c = strength * vectors[row] * np.sqrt(abs(sizes[row]) / norm)
                mode = np.append(c, np.sqrt(rate))
                if kind:
                    both = np.column_stack([c, 0.1 * c]).ravel()
                    mode = np.append(both, np.sqrt([0.8 * rate, 1.2 * rate, frequency]))
                gain = sizes[row] * abs(sizes[row]) / norm
                best[kind] = max(best[kind], (gain, mode), key=lambda pair: pair[0])
        return [mode for _, mode in best]

    def realisations(self, bar: float) -> Iterator[tuple[Array, Array]]:
        """Ever larger baths that may meet `bar`, from the table's Hankel matrix."""
        d, curve = self.d, scipy.interpolate.CubicSpline(self._t, self._values)
        t = np.union1d(np.linspace(0, 0.5, 200), np.geomspace(self._t[1] / 2, 0.5, 100))
        widths = np.repeat(np.sqrt(np.gradient(t)), d)
        blocks = (curve(np.add.outer(t, t), order).swapaxes(1, 2) for order in (0, 1))
        hankel, slopes = (x.reshape(len(widths), -1) * np.outer(widths, widths) for x in blocks)
        left, sizes, right = np.linalg.svd(hankel)
        for m in range(2, MOST_JOINED + 1):
            out, into = left[:, :m] * np.sqrt(sizes[:m]), np.sqrt(sizes[:m, None]) * right[:m]
            a = out.T @ slopes @ into.T / np.outer(sizes[:m], sizes[:m])
            c, b = out[:d] / widths[0], into[:, :d] / widths[0]
            if np.linalg.eigvals(a).real.max() >= 0:
                continue
            kernel = c @ scipy.linalg.expm(self._t[self._rows, None, None] * a) @ b
            close = np.linalg.norm(self._weights[0] * (kernel - self._target[0])) < bar
            if close and (bath := _thermal(c, a, b)) is not None:
                yield bath

    def relax(self, modes: list[Array]) -> tuple[float, list[Array]]:
        """The misfit and the modes, with all of them fitted together."""
        cuts, t = np.cumsum([len(mode) for mode in modes])[:-1], self._t[self._rows]

        def weighted(mode: Array) -> Array:
            return (self._weights * _curves(mode, self.d, t)).ravel()

        def residuals(x: Array) -> Array:
            return sum(map(weighted, np.split(x, cuts))) - (self._weights * self._target).ravel()

        def jacobian(x: Array) -> Array:
            columns = []
            for mode in np.split(x, cuts):
                base, steps = weighted(mode), 1e-6 * (np.abs(mode) + 0.1)
                columns += [(weighted(mode + step) - base) / step.sum() for step in np.diag(steps)]
            return np.transpose(columns)

        found = scipy.optimize.least_squares(
            residuals, np.concatenate(modes), jacobian, x_scale="jac", ftol=1e-3, max_nfev=60
        )
        return float(np.linalg.norm(found.fun)), np.split(found.x, cuts)

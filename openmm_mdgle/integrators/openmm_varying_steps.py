"""The step of a model that varies with position, in a CustomIntegrator's vector expressions.

Its one to three CVs are the coordinates of one particle, so x is A and v is Ȧ between steps, as
Forces and reporters expect. u and each pair of the bath's channels are per-particle vectors.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import openmm

from ..core.expressions import linear_form
from ..core.units import Array
from ..models.walkers import WalkerState
from .bath import NOWHERE
from .openmm_forces import Curve, Layout, coordinate_curves
from .openmm_matrix_steps import PHYSICAL_GROUPS
from .scheme import Scheme

_PARTS = ("_x({})", "_y({})", "_z({})")


def _vector(parts: Iterable[str], fill: str = "0") -> str:
    return f"vector({', '.join([*parts, fill, fill][:3])})"


def _parts(name: str) -> list[str]:
    return [part.format(name) for part in _PARTS]


def _times(matrix: Array, name: str) -> str:
    return _vector(linear_form(row, _parts(name)) for row in matrix)


class VaryingSteps:
    """Adds the computations to an integrator, and knows where they keep the walkers."""

    def __init__(self, integrator: openmm.CustomIntegrator, scheme: Scheme, n_walkers: int) -> None:
        assert scheme.bath is not None
        self._scheme, self._bath, d = scheme, scheme.bath, scheme.d
        self.layout, self.products = Layout(d, d, n_walkers), dict[int, Array]()
        self.kinetic_energy = f"{scheme.model.kt / 2!r}*u*u"
        self._curves: dict[str, Curve] = {}
        pairs, groups = range(len(self._bath.rows) // 2), range(len(self._bath.load))
        for name in ["y", "u", "before", "shown", "mean", "half", "w0", "w1", "w2"]:
            integrator.addPerDofVariable(name, 0)
        for name in [*(f"s{p}" for p in pairs), *(f"g{k}" for k in groups)]:
            integrator.addPerDofVariable(name, 0)
        compute, speeds = integrator.addComputePerDof, self._speeds()

        integrator.addUpdateContextState()
        compute("y", self._coordinates())
        compute("before", self._values())
        # Velocities that the user has set since the last step count too.
        compute("half", f"(v - shown)/{speeds}")
        compute("mean", f"f*{speeds}")
        kick = _times(2 * scheme.half_kick, "mean")
        compute("u", f"u + {_times(np.linalg.inv(scheme.root), 'half')} + {kick}")
        self._move(compute, range(d))
        for k in groups:
            compute(f"g{k}", self._factor(d + k))
        self._thermalise(compute)
        compute("v", f"{speeds}*{_times(scheme.root, 'u')}")
        compute("shown", "v")
        self._move(compute, reversed(range(d)))
        # By the change of A(y), the tables' small errors do not add up.
        compute("x", f"x + {self._values()} - before")
        for curve in self._curves.values():
            curve.add_to(integrator)

    def set_walkers(self, context: openmm.Context, state: WalkerState) -> None:
        """Set the velocities and the integrator's variables, once the positions are."""
        scheme, spread, integrator = self._scheme, self.layout.spread, context.getIntegrator()
        at_start = context.getState(positions=True, forces=True, groups=PHYSICAL_GROUPS)
        y, kick = self._half_kick(at_start)
        u = state.momenta[:, : scheme.d] - kick
        rates = spread(scheme.velocities(y, u))
        context.setVelocities(rates)
        variables = {"u": spread(u), "shown": rates}
        rows = self._bath.rows
        channels = np.where(rows == NOWHERE, 0.0, state.momenta[:, scheme.d + rows])
        for p in range(len(rows) // 2):
            variables[f"s{p}"] = spread(channels[:, 2 * p : 2 * p + 2])
        for name, values in variables.items():
            integrator.setPerDofVariableByName(name, values.tolist())

    def rates(self, context: openmm.Context, state: openmm.State) -> Array:
        """(Ȧ, s) on the step, from a State with positions, velocities and the physical forces."""
        scheme, rows = self._scheme, self._bath.rows

        def variable(name: str, count: int) -> Array:
            return self.layout.gather(context.getIntegrator().getPerDofVariableByName(name), count)

        y, kick = self._half_kick(state)
        rates = np.empty((len(y), scheme.n))
        rates[:, : scheme.d] = scheme.velocities(y, variable("u", scheme.d) + kick)
        channels = np.hstack([variable(f"s{p}", 2) for p in range(len(rows) // 2)])
        rates[:, scheme.d + rows[rows != NOWHERE]] = channels[:, rows != NOWHERE]
        return rates

    def _half_kick(self, state: openmm.State) -> tuple[Array, Array]:
        scheme, coordinates = self._scheme, self._scheme.coordinates
        values = self.layout.gather(state.getPositions(asNumpy=True), scheme.d)
        y = coordinates.to_coordinates(values)
        force = self.layout.gather(state.getForces(asNumpy=True), scheme.d)
        return y, force * coordinates.speeds(y) @ scheme.half_kick.T

    def _along(self, i: int, name: str, values: Array, **beyond: Any) -> str:
        """A function of y of CV i."""
        axis = self._scheme.coordinates.axes[i]
        beyond = {"rise": 0.0 if axis.period else None} | beyond
        self._curves[name] = Curve(name, axis.edges[[0, -1]], values, **beyond)
        return self._curves[name].of(_parts("y")[i])

    def _coordinates(self) -> str:
        curves = coordinate_curves(self._scheme.coordinates)
        self._curves |= {curve.name: curve for curve in curves.values()}
        return _vector(curves[i].of(x) if i in curves else x for i, x in enumerate(_parts("x")))

    def _values(self) -> str:
        parts = _parts("y")
        for i, axis in self._scheme.coordinates.stretched.items():
            slopes = axis.slopes[[0, -1]]
            parts[i] = self._along(i, f"value{i}", axis.values, rise=axis.period, slopes=slopes)
        return _vector(parts)

    def _factor(self, column: int) -> str:
        terms = [
            self._along(i, f"factor{i}_{column}", axis.factors[:, column])
            for i, axis in self._scheme.coordinates.axes.items()
            if np.any(axis.factors[:, column] != 1)
        ]
        return "*".join(terms) or "1"

    def _speeds(self) -> str:
        parts = [self._factor(i) for i in range(self._scheme.d)]
        for i, axis in self._scheme.coordinates.stretched.items():
            parts[i] += "*" + self._along(i, f"slope{i}", axis.slopes)
        return _vector(parts, "1")

    def _move(self, compute: Any, order: Iterable[int]) -> None:
        scheme = self._scheme
        if not scheme.coordinates.crossed:
            compute("y", f"y + {_times(scheme.half_drift, 'u')}")
            return
        for i in order:
            own = np.where(np.arange(scheme.d)[:, None] == i, scheme.half_drift, 0.0)
            compute("y", f"y + {self._factor(i)}*{_times(own, 'u')}")

    def _thermalise(self, compute: Any) -> None:
        """`Bath.step`, with Cramer's rule for the solve."""
        bath, d = self._bath, self._scheme.d
        pairs = [slice(k, k + 2) for k in range(0, len(bath.rows), 2)]
        factors = [_vector(f"g{k}" for k in bath.groups[pair]) for pair in pairs]
        compute("mean", "u")
        for p, (pair, g) in enumerate(zip(pairs, factors)):
            relaxed = _times(bath.relax[pair], f"s{p}")
            compute("half", f"{relaxed} + {_times(bath.kick[pair], 'gaussian')}")
            compute("mean", f"mean - {_times(bath.push[pair].T, 'felt')}; felt={g}*(s{p} + half)")
            gains = _vector("0" if row == NOWHERE else "2" for row in bath.rows[pair])
            compute(f"s{p}", f"s{p} + {gains}*half")
        squares = [f"g{k}^2" for k in range(len(bath.load))]
        load = np.pad(bath.load, [(0, 0), (0, 3 - d), (0, 3 - d)])
        for i in range(3):
            elements = (f"{int(i == j)}+{linear_form(load[:, i, j], squares)}" for j in range(3))
            compute(f"w{i}", _vector(elements))
        cramer = "(_x(mean)*cross(w1, w2) + _y(mean)*cross(w2, w0) + _z(mean)*cross(w0, w1))"
        compute("mean", f"{cramer}/dot(w0, cross(w1, w2))")
        for p, (pair, g) in enumerate(zip(pairs, factors)):
            compute(f"s{p}", f"s{p} + {g}*{_times(bath.pull[pair], 'mean')}")
        compute("u", "2*mean - u")

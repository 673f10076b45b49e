"""The scheme, compiled. Walkers lie along the last axis, so the inner loops fill vector lanes.

All compiled code is in this one file, because numba's cache notices changes to no other.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import njit

from ..units import Array

_MATH = {"contract", "nsz", "arcp", "reassoc"}
_inlined = njit(inline="always", fastmath=_MATH, error_model="numpy")

F32, U64 = np.float32, np.uint64
_GOLDEN = U64(0x9E3779B97F4A7C15)
NOISE_BATCH = 64
"""For how many steps a lone walker draws its Gaussians at once."""


def _compiled(function: Any) -> Any:
    options: Any = {"nogil": True, "fastmath": _MATH, "error_model": "numpy"}
    try:
        return njit(cache=True, **options)(function)
    except (RuntimeError, OSError):  # There is no folder to write to, as in a read-only container.
        return njit(**options)(function)


@_inlined
def _mix(x: Any) -> Any:
    """The SplitMix64 finaliser: a bijection in which each bit affects all others."""
    x = (x ^ (x >> U64(30))) * U64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> U64(27))) * U64(0x94D049BB133111EB)
    return x ^ (x >> U64(31))


@_compiled
def gaussians(keys: Array, counter: int, bits: Array, first: Array, second: Array) -> None:
    """Fill `first` and `second`, flat (pairs, walkers) arrays, with standard Gaussians.

    Each pair is a hash of its walker's key and a counter, so it does not depend on how the work
    is split. Box-Muller is done with single-precision polynomials, which vectorise: 40 bits go
    to the radius, which reaches 7.5 standard deviations, and 24 to the angle. `bits` is scratch
    space for two int32 of each pair.
    """
    width, high, low = len(keys), bits[0], bits[1]
    if width == 1:
        for pair in range(len(high)):
            x = _mix(keys[0] + _mix(U64(counter + pair) * _GOLDEN))
            high[pair], low[pair] = x >> U64(32), x
    else:
        for pair in range(len(high) // width):
            shared, start = _mix(U64(counter + pair) * _GOLDEN), U64(pair * width)
            for w in range(width):
                x = _mix(keys[w] + shared)
                high[start + U64(w)], low[start + U64(w)] = x >> U64(32), x
    # A loop of its own, with 32-bit numbers alone, fits twice as many in a vector.
    for i in range(len(high)):
        upper, lower = np.int32(high[i]), np.int32(low[i])
        fine = F32(np.int32((lower >> 23) & 511)) + F32(0.5)
        uniform = F32(F32(np.int32(upper & 0x7FFFFFFF)) * F32(2.0**-31) + fine * F32(2.0**-40))

        # Split off the power of two that leaves a mantissa between 1/√2 and √2.
        pattern = np.int32(uniform.view(np.int32) - np.int32(0x3F3504F3))
        mantissa = np.int32((pattern & np.int32(0x7FFFFF)) + np.int32(0x3F3504F3)).view(F32)
        s = (mantissa - F32(1)) / (mantissa + F32(1))
        q = s * s
        series = F32(2) + q * (F32(2 / 3) + q * (F32(2 / 5) + q * (F32(2 / 7) + q * F32(2 / 9))))
        logarithm = F32(np.int32(pattern >> 23)) * F32(np.log(2.0)) + s * series
        radius = np.sqrt(abs(F32(2) * logarithm))

        # An angle in (−π/2, π/2), and one more bit to mirror it.
        turn = F32(np.int32(lower & 0x7FFFFF)) + F32(0.5 - 2.0**22)
        a = turn * F32(np.pi / 2.0**23)
        q = a * a
        sine = F32(-1 / 5040) + q * (F32(1 / 362880) + q * F32(-1 / 39916800))
        sine = a * (F32(1) + q * (F32(-1 / 6) + q * (F32(1 / 120) + q * sine)))
        cosine = F32(1 / 40320) + q * (F32(-1 / 3628800) + q * F32(1 / 479001600))
        cosine = F32(1) + q * (F32(-1 / 2) + q * (F32(1 / 24) + q * (F32(-1 / 720) + q * cosine)))
        mirror = F32(1) if upper < 0 else F32(-1)
        first[i], second[i] = radius * sine, radius * cosine * mirror


@_inlined
def _add_product(out: Array, matrix: Array, vectors: Array, width: int) -> None:
    """out += matrix · vectors for each walker. The matrix has an even number of columns."""
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1] // 2):
            a, b = matrix[i, 2 * j], matrix[i, 2 * j + 1]
            for w in range(width):
                out[i, w] += a * vectors[2 * j, w] + b * vectors[2 * j + 1, w]


@_inlined
def _thermostat(out: Array, matrices: Array, k: int, inputs: Array, width: int) -> None:
    """out = matrices[k] · inputs, two rows and four columns at a time to save loads and stores."""
    for pair in range(matrices.shape[1] // 2):
        i = 2 * pair
        for w in range(width):
            out[i, w] = out[i + 1, w] = 0.0
        for quad in range(matrices.shape[2] // 4):
            j, m = 4 * quad, matrices
            a0, a1, a2, a3 = m[k, i, j], m[k, i, j + 1], m[k, i, j + 2], m[k, i, j + 3]
            b0, b1 = m[k, i + 1, j], m[k, i + 1, j + 1]
            b2, b3 = m[k, i + 1, j + 2], m[k, i + 1, j + 3]
            for w in range(width):
                y0, y1, y2, y3 = inputs[j, w], inputs[j + 1, w], inputs[j + 2, w], inputs[j + 3, w]
                out[i, w] += a0 * y0 + a1 * y1 + a2 * y2 + a3 * y3
                out[i + 1, w] += b0 * y0 + b1 * y1 + b2 * y2 + b3 * y3


@_inlined
def _weights(t: float) -> tuple[Any, Any]:
    """The four cubic B-splines over a cell, and their slopes."""
    r, q = 1 - t, t * t
    w0, w1, w3 = r * r * r / 6, 2 / 3 + q * (t / 2 - 1), q * t / 6
    s0, s1, s3 = -r * r / 2, t * (1.5 * t - 2), q / 2
    return (w0, w1, 1 - w0 - w1 - w3, w3), (s0, s1, -s0 - s1 - s3, s3)


@_inlined
def _dot(table: Array, at: Any, by: Any) -> float:
    one, two, three = table[at + U64(1)], table[at + U64(2)], table[at + U64(3)]
    return table[at] * by[0] + one * by[1] + two * by[2] + three * by[3]


@_inlined
def _plane(table: Array, at: Any, step: Any, by: Any) -> tuple[float, ...]:
    """`_dot` along four consecutive rows."""
    two, three = at + U64(2) * step, at + U64(3) * step
    return (
        _dot(table, at, by),
        _dot(table, at + step, by),
        _dot(table, two, by),
        _dot(table, three, by),
    )


@_inlined
def _inner(a: Any, b: Any) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


@_inlined
def _cubic(factors: Array, k: int, w: int, t: float) -> tuple[float, float]:
    """The value and the slope of the cubic in rows k to k + 3."""
    c1, c2, c3 = factors[k + 1, w], factors[k + 2, w], factors[k + 3, w]
    return factors[k, w] + t * (c1 + t * (c2 + t * c3)), c1 + t * (2 * c2 + 3 * t * c3)


@_inlined
def _refresh(
    cell_table: Array, table: Array, index: Array, held: Array, stale: Array, width: int
) -> None:
    """Keep each walker's own cell in its lane. Most stay in it for many steps."""
    count = U64(0)
    for w in range(width):
        stale[count] = w
        count += U64(index[w] != held[w])
    for w in stale[:count]:
        held[w], at = index[w], U64(np.int64(index[w]))
        for k in range(16):
            cell_table[k, w] = table[at + U64(k)]


@_inlined
def _table_force(
    force: Array, x: Array, table: Array, axes: Array, scratch: Any, width: int
) -> None:
    """−∇U of a `TabulatedPotential`. `table` and `axes` are as `_pack_table` lays them out."""
    fraction, excess, index, held, stale, cell_table = scratch
    for w in range(width):
        index[w] = 0
    for i in range(len(axes)):
        lower, inverse, cells, wraps = axes[i, 0], axes[i, 1], axes[i, 2], axes[i, 3]
        step, turn = axes[i, 4], wraps / cells
        for w in range(width):
            position = (x[i, w] - lower) * inverse
            position -= cells * np.floor(position * turn)
            # Written so that NaN lands inside the table too.
            inside = position if position > 0 else 0.0
            inside = inside if inside < cells else cells
            cell = min(np.floor(inside), cells - 1)
            fraction[i, w], excess[i, w] = inside - cell, (position - inside) * (1 - wraps)
            index[w] += cell * step
    if len(axes) == 1:
        for w in range(width):
            t, cell_at = fraction[0, w], int(index[w])
            force[0, w] = table[cell_at + 1] + t * (
                2 * table[cell_at + 2] + 3 * t * table[cell_at + 3]
            )
    elif len(axes) == 2:
        _refresh(cell_table, table, index, held, stale, width)
        for w in range(width):
            s, t = fraction[0, w], fraction[1, w]
            (_, a), (f1, b) = _cubic(cell_table, 0, w, t), _cubic(cell_table, 4, w, t)
            (f2, c), (f3, e) = _cubic(cell_table, 8, w, t), _cubic(cell_table, 12, w, t)
            force[0, w], force[1, w] = f1 + s * (2 * f2 + 3 * s * f3), a + s * (b + s * (c + s * e))
    else:
        layer, row = U64(axes[0, 4]), U64(axes[1, 4])
        for w in range(width):
            (wx, sx), (wy, sy) = _weights(fraction[0, w]), _weights(fraction[1, w])
            wz, sz = _weights(fraction[2, w])
            fx = fy = fz = 0.0
            for k in range(4):
                at = U64(np.int64(index[w])) + U64(k) * layer
                along, across = _plane(table, at, row, wz), _plane(table, at, row, sz)
                fx += sx[k] * _inner(wy, along)
                fy += wx[k] * _inner(sy, along)
                fz += wx[k] * _inner(wy, across)
            force[0, w], force[1, w], force[2, w] = fx, fy, fz
    for i in range(len(axes)):
        inverse, below, above, spring = axes[i, 1], axes[i, 5], axes[i, 6], axes[i, 7] / axes[i, 1]
        for w in range(width):
            wall = (above if excess[i, w] > 0 else -below) + spring * excess[i, w]
            force[i, w] = -(force[i, w] * inverse if excess[i, w] == 0 else wall)


@_compiled
def advance(
    walkers: Any, lanes: Any, step: Any, potential: Any, drives: Any, counts: Any, frames: Any
) -> None:
    """Step one block of walkers, in place. `NumbaEngine` says what the tuples hold.

    With `lanes` None the block is one walker, and the compiler drops the loops over walkers.
    """
    x, z, work, keys = walkers
    half_kick, half_drift, root, thermostats = step
    center, minus_spring, table, axes = potential
    driving, driven_cvs, driven_periods = drives
    first_step, stride = counts
    values, velocities, works = frames
    width = 1 if lanes is None else lanes
    d, n = values.shape[2], len(z)

    force, moved = np.zeros_like(x), np.zeros_like(x)
    external, before = np.zeros((len(driven_cvs), width)), np.zeros((len(driven_cvs), width))
    inputs, change = np.zeros((thermostats.shape[2], width), F32), np.zeros((n, width), F32)
    scheduled = len(inputs) > 2 * n
    cells = np.zeros(width), np.full(width, -1.0), np.zeros(width, np.uint32), np.zeros((16, width))
    scratch = (np.zeros_like(x), np.zeros_like(x), *cells)
    # Many walkers fill the vector lanes, and draw straight into place. One draws for many steps.
    pairs, batch = n // 2, NOISE_BATCH if lanes is None else 1
    bits = np.empty((2, batch * pairs * width), np.int32)
    noise = np.empty(bits.shape, F32) if lanes is None else inputs[n : 2 * n].reshape(bits.shape)
    first, second = noise[0], noise[1]
    used, until_frame, frame = batch, stride, 0

    # The pass at −1 only finds the forces at the start.
    for k in range(-1, values.shape[1] * stride):
        if k >= 0:
            _add_product(z, half_kick, force, width)  # B
            _add_product(x, half_drift, z, width)  # A
            if used == batch:
                gaussians(keys, (first_step + k) * pairs, bits, first, second)
                used = 0
            for i in range(n):
                for w in range(width):
                    inputs[i, w] = z[i, w]
            if lanes is None:
                for i in range(pairs):
                    inputs[n + i, 0] = first[used * pairs + i]
                    inputs[n + pairs + i, 0] = second[used * pairs + i]
            used += 1
            for i in range(d + 1 if scheduled else 0):
                for w in range(width):
                    inputs[2 * n + i, w] = x[i, w] - center[i] if i < d else 1.0
            _thermostat(change, thermostats, k if scheduled else 0, inputs, width)  # O
            for i in range(n):
                for w in range(width):
                    z[i, w] += change[i, w]
            _add_product(x, half_drift, z, width)  # A

        if len(axes):
            _table_force(force, x, table, axes, scratch, width)
        else:
            for i in range(d):
                for w in range(width):
                    moved[i, w], force[i, w] = x[i, w] - center[i], 0.0
            _add_product(force, minus_spring, moved, width)
        for j in range(len(driven_cvs)):
            i, period = driven_cvs[j], driven_periods[j]
            pull, spring, target = driving[k + 1, j, 0], driving[k + 1, j, 1], driving[k + 1, j, 2]
            turn, half = 1 / period if period else 0.0, 0.5 if k >= 0 else 0.0
            for w in range(width):
                offset = x[i, w] - target
                now = pull - spring * (offset - period * np.rint(offset * turn))
                work[w] += half * (external[j, w] + now) * (x[i, w] - before[j, w])
                external[j, w], before[j, w] = now, x[i, w]
                force[i, w] += now
        if k < 0:
            continue
        _add_product(z, half_kick, force, width)  # B

        until_frame -= 1
        if until_frame == 0:
            for w in range(width):
                works[w, frame] = work[w]
                for i in range(d):
                    rate = 0.0
                    for j in range(i + 1):
                        rate += root[i, j] * z[j, w]
                    values[w, frame, i], velocities[w, frame, i] = x[i, w], rate
            until_frame, frame = stride, frame + 1

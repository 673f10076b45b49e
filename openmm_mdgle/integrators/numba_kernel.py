"""The scheme, compiled, for blocks of walkers. Their arrays have a row of `Lanes` a variable.

All of the step is in this one file, because numba's cache notices changes to no other.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numba.extending import overload

from ..compiled import FAST_MATH, compiled
from ..core.units import Array
from .lanes import floor, four, get, if_above, put, row_from, single

# These allocate nothing, and counting references to their arrays would cost as much as their work.
_BARE: Any = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_BARE |= {"fastmath": FAST_MATH, "error_model": "numpy"}
_inlined, _called = njit(forceinline=True, **_BARE), njit(**_BARE)

F32, U64 = np.float32, np.uint64
_GOLDEN = U64(0x9E3779B97F4A7C15)
STOCK = 2**15
"""The size of a stock of Gaussians. It reaches 4.2 standard deviations, and stays in the cache."""


class Room(NamedTuple):
    """Scratch space for one thread, which `NumbaEngine` lays out in rows of lanes."""

    force: Array
    offsets: Array
    """d + 1 rows in double precision."""
    singles: Array
    """For one part of the step at a time."""
    felt: Array
    factors: Array
    """On each group's couplings."""
    speeds: Array
    """(d, factors): what each CV's position puts on each CV's speed."""
    of_drives: Array
    noise: Array
    """(2, pairs): the Gaussians of some steps."""
    bits: Array


@_inlined
def _mix(x: Any) -> Any:
    """The SplitMix64 finaliser: a bijection in which each bit affects all others."""
    x = (x ^ (x >> U64(30))) * U64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> U64(27))) * U64(0x94D049BB133111EB)
    return x ^ (x >> U64(31))


@_called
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
def _draw_from(stock: Array, key: Any, counter: int, first: Array, second: Array) -> None:
    """Fill each row of both with a part of the `stock`, which begins at a random place."""
    for pair in range(len(first)):
        bits = _mix(key + U64(counter + pair) * _GOLDEN)
        put(first, pair, row_from(stock, bits & U64(STOCK - 1), first))
        put(second, pair, row_from(stock, (bits >> U64(32)) & U64(STOCK - 1), second))


@_inlined
def _add_product(out: Array, matrix: Array, vectors: Array, d: int) -> None:
    """out[:d] += matrix · vectors."""
    for i in range(d):
        total = get(out, i)
        for j in range(len(vectors)):
            total = total + matrix[i, j] * get(vectors, j)
        put(out, i, total)


@_inlined
def _cell(y: Any, span: Array) -> tuple[Any, Any, Any]:
    """The cell that y is in, how far into it, and how many cells beyond the last or the first.

    A span begins with (lower edge, cells per length, cells, 1 / cells if periodic or else 0).
    """
    position = (y - span[0]) * span[1]
    position = position - span[2] * floor(position * span[3])
    inside = if_above(position, 0.0, position, 0.0)  # NaN lands inside the table too.
    inside = if_above(inside, span[2], span[2], inside)
    cell = floor(inside)
    cell = if_above(cell, span[2] - 1, span[2] - 1, cell)
    # Round-off may put a periodic CV just past an end, where it must meet no wall.
    return cell, inside - cell, (position - inside) * (0.0 if span[3] else 1.0)


@_inlined
def _cubic(coefficients: Any, t: Any) -> tuple[Any, Any]:
    """The value and the slope."""
    top = coefficients[3] * t
    second = top + coefficients[2]
    first = second * t + coefficients[1]
    return first * t + coefficients[0], (top + second) * t + first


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
def _gradient_in_3d(place: Array, table: Array, axes: Array) -> None:
    """Walker by walker, from the index and the fractions in `place`, which it overwrites."""
    layer, row = U64(axes[0, 4]), U64(axes[1, 4])
    for w in range(place.shape[1]):
        (wx, sx), (wy, sy), (wz, sz) = (
            _weights(place[0, w]),
            _weights(place[1, w]),
            _weights(place[2, w]),
        )
        fx = fy = fz = 0.0
        for k in range(4):
            at = U64(np.int64(place[3, w])) + U64(k) * layer
            along, across = _plane(table, at, row, wz), _plane(table, at, row, sz)
            fx += sx[k] * _inner(wy, along)
            fy += wx[k] * _inner(sy, along)
            fz += wx[k] * _inner(wy, across)
        place[0, w], place[1, w], place[2, w] = fx, fy, fz


@_inlined
def _downhill(slope: Any, past: Any, axis: Array) -> Any:
    """The force from a table's slope per cell, or from its walls for a walker `past` an end."""
    above, below = (0.0 - axis[6]) - axis[8] * past, axis[5] - axis[7] * past
    return if_above(past, 0.0, above, if_above(0.0, past, below, slope * -axis[1]))


@_inlined
def _decay(x: Any) -> Any:
    """exp(−x) for x ≥ 0 in single precision, as the 32nd power of a series."""
    s = if_above(x, 25.0, 25.0, x) * (-1 / 32)
    e = 1.0 + s * (1.0 + s * (1 / 2 + s * (1 / 6 + s * (1 / 24 + s * (1 / 120 + s * (1 / 720))))))
    for _ in range(5):
        e = e * e
    return e


@_inlined
def _force_of_mixture(force: Array, x: Array, mixture: Any, room: Array) -> None:
    """One pass over the Gaussians, with all weights relative to the largest so far."""
    levels, centers, roots, turns, kt = mixture
    d = len(x)
    offsets, scaled, total = room[:d], room[d : 2 * d], room[2 * d : 3 * d]
    weight = single(get(x, 0)) * 0.0
    lowest = weight + 1e30
    for i in range(d):
        put(total, i, 0.0)
    for k in range(len(levels)):
        height = weight * 0.0 + levels[k]
        for i in range(d):
            offset = get(x, i) - centers[k, i]
            if turns[i, 0]:
                offset = offset - turns[i, 0] * floor(offset * turns[i, 1] + 0.5)
            put(offsets, i, offset)
            row = roots[k, i, 0] * get(offsets, 0)
            for j in range(1, i + 1):
                row = row + roots[k, i, j] * get(offsets, j)
            put(scaled, i, row)
            height = height + 0.5 * row * row
        ratio = _decay(if_above(height, lowest, height - lowest, lowest - height))
        old, new = if_above(height, lowest, 1.0, ratio), if_above(height, lowest, ratio, 1.0)
        weight, lowest = weight * old + new, if_above(height, lowest, lowest, height)
        for j in range(d):
            slope = roots[k, j, j] * get(scaled, j)
            for i in range(j + 1, d):
                slope = slope + roots[k, i, j] * get(scaled, i)
            put(total, j, get(total, j) * old + slope * new)
    for i in range(d):
        put(force, i, get(total, i) * (-kt / weight))


def _force_in_1d(cvs: Any, force: Array, x: Array, table: Array, axes: Array, room: Array) -> None:
    cell, s, past = _cell(get(x, 0), axes[0])
    put(force, 0, _downhill(_cubic(four(table, cell * 4.0, 0), s)[1], past, axes[0]))


def _force_in_2d(cvs: Any, force: Array, x: Array, table: Array, axes: Array, room: Array) -> None:
    (row, s, past), (cell, t, beyond) = _cell(get(x, 0), axes[0]), _cell(get(x, 1), axes[1])
    index = row * axes[0, 4] + cell * axes[1, 4]
    (_, a), (f1, b) = _cubic(four(table, index, 0), t), _cubic(four(table, index, 4), t)
    (f2, c), (f3, e) = _cubic(four(table, index, 8), t), _cubic(four(table, index, 12), t)
    put(force, 0, _downhill(f1 + s * (2.0 * f2 + 3.0 * s * f3), past, axes[0]))
    put(force, 1, _downhill(a + s * (b + s * (c + s * e)), beyond, axes[1]))


def _force_in_3d(cvs: Any, force: Array, x: Array, table: Array, axes: Array, room: Array) -> None:
    (layer, s, past), (row, t, beyond) = _cell(get(x, 0), axes[0]), _cell(get(x, 1), axes[1])
    cell, r, outside = _cell(get(x, 2), axes[2])
    put(room, 0, s), put(room, 1, t), put(room, 2, r)
    put(room, 3, layer * axes[0, 4] + row * axes[1, 4] + cell)
    _gradient_in_3d(room.reshape(4, -1), table, axes)
    put(force, 0, _downhill(get(room, 0), past, axes[0]))
    put(force, 1, _downhill(get(room, 1), beyond, axes[1]))
    put(force, 2, _downhill(get(room, 2), outside, axes[2]))


def _force_of_table(*arguments: Any) -> None:
    """In compiled code, the one of those three that fits `cvs`."""


@overload(_force_of_table, jit_options={"forceinline": True, **_BARE}, strict=False)
def _(cvs: Any, force: Any, x: Any, table: Any, axes: Any, room: Any) -> Any:
    return {1: _force_in_1d, 2: _force_in_2d}.get(getattr(cvs, "count", 3), _force_in_3d)


@_inlined
def _force_of_spring(force: Array, x: Array, center: Array, matrix: Array, room: Array) -> None:
    for i in range(len(x)):
        put(room, i, get(x, i) - center[i])
        put(force, i, 0.0)
    _add_product(force, matrix, room[: len(x)], len(x))


@_inlined
def _scale(factors: Array, y: Any, span: Array, table: Array) -> None:
    """Multiply the rows, two at a time, by what one CV's profiles are at y."""
    cell, fraction, _ = _cell(y, span)
    index, t = cell * (2 * len(factors)), single(fraction)
    for pair in range(len(factors) // 2):
        a, its_slope, b, other_slope = four(table, index, 4 * pair)
        put(factors, 2 * pair, get(factors, 2 * pair) * (a + t * its_slope))
        put(factors, 2 * pair + 1, get(factors, 2 * pair + 1) * (b + t * other_slope))


@_inlined
def _reset(factors: Array) -> None:
    for row in range(len(factors)):
        put(factors, row, 1.0)


@_inlined
def _find_speeds(speeds: Array, x: Array, i: int, profiles: Any) -> None:
    """After CV i has moved."""
    _reset(speeds[i])
    _scale(speeds[i], get(x, i), profiles[0][i], profiles[1][i])


@_inlined
def _speed(speeds: Array, i: int) -> Any:
    """The factor on CV i, from what each CV's position puts on each."""
    factor = get(speeds[0], i)
    for j in range(1, len(speeds)):
        factor = factor * get(speeds[j], i)
    return factor


@_inlined
def _value_and_slope(y: Any, i: int, profiles: Any) -> tuple[Any, Any]:
    """A(y) of CV i, and dA/dy."""
    if profiles is None:
        return y, y * 0.0 + 1.0
    span, curves = profiles[0][i], profiles[3]
    if not span[5]:
        return y, y * 0.0 + 1.0
    cell, t, past = _cell(y, span)
    value, slope = _cubic(four(curves[i], cell * 4.0, 0), t)
    turns = floor((y - span[0]) * span[1] * span[3])
    return value + slope * past + turns * span[4], slope * span[1]


@_inlined
def _solve(sums: Array, load: Array, factors: Array, z: Array, matrix: Array, d: int) -> None:
    """sums ← (1 + W)⁻¹ (sums − W u), with W = Σ g² load. That is near 1, and needs no pivots."""
    for i in range(d):
        for j in range(d):
            g = get(factors, 0)
            entry = load[0, i, j] * g * g
            for group in range(1, len(load)):
                g = get(factors, group)
                entry = entry + load[group, i, j] * g * g
            put(sums, i, get(sums, i) - entry * single(get(z, j)))
            put(matrix, i * d + j, entry + (1.0 if i == j else 0.0))
    for i in range(d):
        inverse = 1.0 / get(matrix, i * d + i)
        put(sums, i, get(sums, i) * inverse)
        for j in range(i + 1, d):
            put(matrix, i * d + j, get(matrix, i * d + j) * inverse)
        for other in range(d):
            if other != i:
                share = get(matrix, other * d + i)
                put(sums, other, get(sums, other) - share * get(sums, i))
                for j in range(i + 1, d):
                    put(
                        matrix,
                        other * d + j,
                        get(matrix, other * d + j) - share * get(matrix, i * d + j),
                    )


@_inlined
def _bath_step(
    z: Array, s: Array, noise: Any, bath: Any, profiles: Any, d: int, room: Room
) -> None:
    """The O part, as in `Bath`. It finds the *change* of u, in single precision."""
    own, push, pull, groups, load, solved = bath
    first, second, drawn = noise
    felt, factors, singles = room.felt, room.factors, room.singles
    sums, mean = singles[:d], singles[d : 2 * d]
    for pair in range(len(s) // 2):
        k, m = 2 * pair, 2 * pair + 1
        a, b, xi, eta = get(s, k), get(s, m), get(first, drawn + pair), get(second, drawn + pair)
        da = own[k, 0] * a + own[k, 1] * b + own[k, 2] * xi + own[k, 3] * eta
        db = own[m, 0] * a + own[m, 1] * b + own[m, 2] * xi + own[m, 3] * eta
        put(s, k, a + own[k, 4] * da), put(s, m, b + own[m, 4] * db)
        put(felt, k, get(factors, groups[k]) * (a + da))
        put(felt, m, get(factors, groups[m]) * (b + db))
    for i in range(d):
        put(mean, i, get(z, i))
        put(sums, i, 0.0)
    if profiles is None:  # The solve is the same for all walkers, and already in `push`.
        _add_product(sums, solved, mean, d)
    _add_product(sums, push, felt, d)
    if profiles is not None:
        _solve(sums, load, factors, z, singles[2 * d :], d)
    for i in range(d):
        u, change = get(z, i), get(sums, i)
        put(z, i, u + (change + change))
        put(mean, i, single(u) + change)
    for k in range(len(s)):
        total = pull[k, 0] * get(mean, 0)
        for i in range(1, d):
            total = total + pull[k, i] * get(mean, i)
        put(s, k, get(s, k) + get(factors, groups[k]) * total)


@_inlined
def _matrix_step(
    z: Array, x: Array, noise: Any, matrix: Array, center: Array, inputs: Array
) -> None:
    """The O part as z += matrix·(z, ξ), or ·(z, ξ, A − center, 1) for a driven model."""
    first, second, drawn = noise
    n = len(z)
    put(inputs, matrix.shape[1] - 1, 1.0)
    for i in range(n):
        put(inputs, i, get(z, i))
        put(inputs, n + i, get(second if i % 2 else first, drawn + i // 2))
    for i in range(matrix.shape[1] - 2 * n - 1):
        put(inputs, 2 * n + i, get(x, i) - center[i])
    for pair in range((n + 1) // 2):
        i, k = 2 * pair, 2 * pair + (2 * pair + 1 < n)
        a, b = matrix[i, 0] * get(inputs, 0), matrix[k, 0] * get(inputs, 0)
        for j in range(1, matrix.shape[1]):
            a, b = a + matrix[i, j] * get(inputs, j), b + matrix[k, j] * get(inputs, j)
        u, v = get(z, i), get(z, k)
        put(z, i, u + a), put(z, k, v + b)


@_inlined
def _drive(
    force: Array, x: Array, work: Array, drives: Any, k: int, profiles: Any, last: Array
) -> None:
    """Add the drives' forces after step k, and their work during it."""
    driving, driven_cvs, periods = drives
    for j in range(len(driven_cvs)):
        i, period = driven_cvs[j], periods[j]
        value, slope = _value_and_slope(get(x, i), i, profiles)
        offset = value - driving[k + 1, j, 2]
        if period:
            offset = offset - period * floor(offset / period + 0.5)
        now = driving[k + 1, j, 0] - driving[k + 1, j, 1] * offset
        if k >= 0:
            gain = 0.5 * (get(last, 2 * j) + now) * (value - get(last, 2 * j + 1))
            put(work, 0, get(work, 0) + gain)
        put(last, 2 * j, now), put(last, 2 * j + 1, value)
        put(force, i, get(force, i) + now * slope)


@compiled
def advance(
    cvs: Any,
    walkers: Any,
    step: Any,
    bath: Any,
    potential: Any,
    mixture: Any,
    profiles: Any,
    drives: Any,
    counts: Any,
    frames: Any,
    room: Room,
) -> None:
    """Step one block of walkers, in place. `NumbaEngine` says what the tuples hold.

    A `mixture`, `profiles` or `drives` of None is not compiled, which halves the wait for most
    models. `cvs` has an entry for each CV. As a tuple it tells the compiler their number.
    """
    x, z, s, work, keys = walkers
    half_kick, half_drift, root, thermostats, stock = step
    first_step, stride = counts
    values, velocities, works = frames
    center, minus_spring, table, axes = potential
    force, factors, speeds, first, second = (
        room.force,
        room.factors,
        room.speeds,
        room.noise[0],
        room.noise[1],
    )
    d, pairs, crossed = len(cvs), ((len(s) or len(z)) + 1) // 2, speeds.shape[1] > 0
    now = x.reshape(d, len(keys)), z.reshape(len(z), len(keys)), work.reshape(-1)
    draws = room.bits, first.reshape(-1), second.reshape(-1)
    used, until_frame, frame = len(first), stride, 0

    if profiles is not None and crossed:
        for i in range(d):
            _find_speeds(speeds, x, i, profiles)

    # The pass at −1 only finds the forces at the start.
    for k in range(-1, values.shape[1] * stride):
        for half in range(2 if k >= 0 else 0):
            if half == 0:
                _add_product(z, half_kick, force, d)  # B
            else:  # O
                if used == len(first):
                    counter, used = (first_step + k) * pairs, 0
                    if len(stock):
                        _draw_from(stock, keys[0], counter, first, second)
                    else:
                        gaussians(keys, counter, draws[0], draws[1], draws[2])
                noise, used = (first, second, used), used + pairs
                if profiles is not None:
                    _reset(factors)
                    for i in range(d):
                        _scale(factors, get(x, i), profiles[0][i], profiles[2][i])
                if len(s):
                    _bath_step(z, s, noise, bath, profiles, d, room)
                else:
                    matrix = thermostats[k if len(thermostats) > 1 else 0]
                    _matrix_step(z, x, noise, matrix, center, room.singles)
            for turn in range(d):  # A
                i = turn if half == 0 else d - 1 - turn
                move = half_drift[i, 0] * get(z, 0)
                for j in range(1, i + 1):
                    move = move + half_drift[i, j] * get(z, j)
                if profiles is not None and crossed:
                    move = move * _speed(speeds, i)
                put(x, i, get(x, i) + move)
                if profiles is not None and crossed and (half or turn < d - 1):
                    _find_speeds(speeds, x, i, profiles)

        if mixture is not None:
            _force_of_mixture(force, x, mixture, room.singles)
        elif len(axes):
            _force_of_table(cvs, force, x, table, axes, room.offsets)
        else:
            _force_of_spring(force, x, center, minus_spring, room.offsets)
        if drives is not None:
            _drive(force, x, work, drives, k, profiles, room.of_drives)
        if profiles is not None and crossed:
            for i in range(d):
                put(force, i, get(force, i) * _speed(speeds, i))
        if k < 0:
            continue
        _add_product(z, half_kick, force, d)  # B

        until_frame -= 1
        if until_frame == 0:
            for w in range(len(values)):
                for i in range(d):
                    values[w, frame, i] = now[0][i, w]
            for w in range(len(velocities)):
                works[w, frame] = now[2][w]
                for i in range(d):
                    rate = 0.0
                    for j in range(i + 1):
                        rate += root[i, j] * now[1][j, w]
                    velocities[w, frame, i] = rate
            until_frame, frame = stride, frame + 1

"""One number for each of a block of walkers, as a value that compiled code keeps in registers.

Loops over walkers leave it to the compiler to prove that arrays do not overlap, and pass every
intermediate through memory. A `Lanes` is an LLVM vector instead, with arithmetic like a float's. A
row of a (rows, WIDTH) array loads as WIDTH lanes, and an entry of a one-dimensional array as one.

After a change here, delete `__pycache__`: numba's cache watches only the file of the kernel.
"""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 32
"""Two to eight vector registers: enough independent work to hide the latency of a step."""
_FLAGS = ("contract", "nsz", "arcp")
intrinsic: Any = extending.intrinsic
"""Callers leave out the first argument, which a type checker cannot know."""


class Lanes(types.Type):
    """`count` floats."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        vector = ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.count)
        super().__init__(manager, kind, vector)


def _row_of(array: Any) -> Lanes:
    return Lanes(array.dtype, WIDTH if array.ndim == 2 else 1)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, (array, row) = _row_of(signature.args[0]), arguments[:2]
    data = context.make_array(signature.args[0])(context, builder, array).data
    row = context.cast(builder, row, signature.args[1], types.intp)
    start = builder.gep(data, [builder.mul(row, row.type(kind.count))])
    return builder.bitcast(start, context.get_value_type(kind).as_pointer())


def _as(context: Any, builder: Any, value: Any, given: Any, kind: Lanes) -> Any:
    """A number or other lanes as lanes of this kind."""
    vector = context.get_value_type(kind)
    if isinstance(given, Lanes):
        if given == kind:
            return value
        wider = kind.dtype.bitwidth > given.dtype.bitwidth
        return (builder.fpext if wider else builder.fptrunc)(value, vector)
    number, index = context.cast(builder, value, given, kind.dtype), ir.IntType(32)
    first = builder.insert_element(vector(ir.Undefined), number, index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, kind.count)(None))


def _together(build: Any, *given: Any) -> tuple[Any, Any]:
    """The signature and code of `build`, on arguments made into the widest lanes among them."""
    kind = max((x for x in given if isinstance(x, Lanes)), key=lambda x: x.dtype.bitwidth)

    def code(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return build(builder, *(_as(context, builder, *pair, kind) for pair in zip(values, given)))

    return kind(*given), code


@intrinsic
def get(_: Any, array: Any, row: Any) -> Any:
    """array[row]."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _row_of(array)(array, row), code


@intrinsic
def row_from(_: Any, flat: Any, start: Any, like: Any) -> Any:
    """As many entries of a flat array, from `start` on, as a row of `like` has."""
    kind = _row_of(like)

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        whole = builder.bitcast(address, context.get_value_type(kind).as_pointer())
        return builder.load(whole, align=4)

    return kind(flat, start, like), code


@intrinsic
def put(_: Any, array: Any, row: Any, value: Any) -> Any:
    """array[row] = value, in the array's precision."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        lanes = _as(context, builder, arguments[2], value, _row_of(array))
        builder.store(lanes, _address(context, builder, signature, arguments), align=4)

    return types.none(array, row, value), code


@intrinsic
def single(_: Any, value: Any) -> Any:
    """In single precision."""
    kind = Lanes(types.float32, value.count)
    return kind(value), lambda context, builder, _, args: _as(
        context, builder, args[0], value, kind
    )


@intrinsic
def if_above(_: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    """yes if a > b else no. NaN is not above anything."""
    return _together(
        lambda builder, a, b, yes, no: builder.select(builder.fcmp_ordered(">", a, b), yes, no),
        a,
        b,
        yes,
        no,
    )


@intrinsic
def floor(_: Any, value: Any) -> Any:
    """Rounded down."""

    def build(builder: Any, lanes: Any) -> Any:
        name = f"llvm.floor.v{value.count}f{value.dtype.bitwidth}"
        kind = ir.FunctionType(lanes.type, [lanes.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [lanes])

    return _together(build, value)


def _shuffled(builder: Any, a: Any, b: Any, picks: Any) -> Any:
    picks = list(picks)
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(picks))(picks))


def _joined(builder: Any, parts: list[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    a, b = _joined(builder, parts[: len(parts) // 2]), _joined(builder, parts[len(parts) // 2 :])
    return _shuffled(builder, a, b, range(2 * a.type.count))


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """The four columns of rows of four, as 4 × 4 blocks side by side."""
    n = len(rows)
    if n == 1:
        return [_shuffled(builder, rows[0], rows[0], [k]) for k in range(4)]

    def mixed(a: Any, b: Any, pattern: list[int]) -> list[Any]:
        picks = [start + k for start in range(0, n, 4) for k in pattern]
        return [_shuffled(builder, a, b, (k + shift for k in picks)) for shift in (0, 2)]

    a, b, c, d = (_joined(builder, rows[k::4]) for k in range(4))
    halves = zip(mixed(a, b, [0, n, 1, n + 1]), mixed(c, d, [0, n, 1, n + 1]))
    return [column for pair in halves for column in mixed(*pair, [0, 1, n, n + 1])]


@intrinsic
def four(_: Any, table: Any, index: Any, offset: Any) -> Any:
    """Four entries of a flat table from index + offset on, where each lane has its own index.

    Each lane loads its four at once, and a transposition makes them columns.
    """
    result = types.UniTuple(Lanes(table.dtype, index.count), 4)

    def code(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        data = context.make_array(table)(context, builder, arguments[0]).data
        start = builder.gep(data, [context.cast(builder, arguments[2], offset, types.intp)])
        places = builder.fptosi(arguments[1], ir.VectorType(ir.IntType(32), index.count))
        row, rows = context.get_value_type(Lanes(table.dtype, 4)).as_pointer(), []
        for lane in range(index.count):
            place = builder.extract_element(places, ir.IntType(32)(lane))
            address = builder.gep(start, [builder.zext(place, ir.IntType(64))])
            rows.append(builder.load(builder.bitcast(address, row), align=4))
        return context.make_tuple(builder, result, _transposed(builder, rows))

    return result(table, index, offset), code


def _define(operation: Any, instruction: str) -> None:
    def build(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, instruction)(a, b, flags=_FLAGS)

    @type_callable(operation)
    def _(context: Any) -> Any:
        def result(a: Any, b: Any) -> Any:
            involved = isinstance(a, Lanes) or isinstance(b, Lanes)
            return _together(build, a, b)[0].return_type if involved else None

        return result

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _together(build, *signature.args)[1](context, builder, signature, arguments)

    for pair in [(Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)]:
        lower_builtin(operation, *pair)(code)


for _operation, _instruction in {
    operator.add: "fadd",
    operator.sub: "fsub",
    operator.mul: "fmul",
    operator.truediv: "fdiv",
}.items():
    _define(_operation, _instruction)

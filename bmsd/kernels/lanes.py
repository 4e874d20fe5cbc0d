"""Eight cells as one number. Arithmetic on `Lanes` compiles to vector instructions of whatever width the CPU has.

LLVM vectorises a plain loop over cells too, but then every small step of a matrix factorisation pays for a loop and
goes through memory. With lanes, one block of cells stays in registers and the first-level cache from start to end.
Where the compiler is switched off, lanes are numpy arrays.
"""

import operator
from collections.abc import Callable
from typing import Any, Final, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from bmsd.kernels.arrays import Floats

WIDTH: Final = 8
Lanes: TypeAlias = Floats

_LINE_BYTES: Final = 64
_VECTOR: Final = ir.VectorType(ir.DoubleType(), WIDTH)


def padded(cells: int) -> int:
    return -(-cells // WIDTH) * WIDTH


def aligned_zeros(*shape: int) -> Floats:
    """Lanes that straddle two cache lines take twice as long to load."""
    size = int(np.prod(shape))
    memory = np.zeros(size + WIDTH)
    start = -memory.ctypes.data % _LINE_BYTES // memory.itemsize
    return memory[start : start + size].reshape(shape)


def load(array: Floats, index: tuple[int, ...]) -> Lanes:
    """The values from `index` on, along the last axis."""
    return array[index[:-1]][index[-1] : index[-1] + WIDTH].copy()


def store(array: Floats, index: tuple[int, ...], value: Lanes) -> None:
    array[index[:-1]][index[-1] : index[-1] + WIDTH] = value


def filled(value: float) -> Lanes:
    return np.full(WIDTH, value)


def sqrt(value: Lanes) -> Lanes:
    return np.sqrt(value)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES: Final = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    parts = zip(cgutils.unpack_tuple(builder, arguments[1]), index_type, strict=True)
    index = [context.cast(builder, part, kind, types.intp) for part, kind in parts]
    return builder.bitcast(cgutils.get_item_pointer(context, builder, array_type, array, index), _VECTOR.as_pointer())


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    scalar, vector = context.cast(builder, value, kind, types.float64), ir.Constant(_VECTOR, ir.Undefined)
    for lane in range(WIDTH):
        vector = builder.insert_element(vector, scalar, ir.IntType(32)(lane))
    return vector


@intrinsic  # type: ignore[untyped-decorator]
def _load(_: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _LANES(array, index), build


@intrinsic  # type: ignore[untyped-decorator]
def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, index, value), build


@intrinsic  # type: ignore[untyped-decorator]
def _filled(_: Any, value: Any) -> Any:
    return _LANES(value), lambda context, builder, signature, values: _as_vector(context, builder, values[0], value)


@intrinsic  # type: ignore[untyped-decorator]
def _sqrt(_: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64"), arguments)

    return _LANES(value), build


def _define_arithmetic(instruction: str, *operators: Callable[[Any, Any], Any]) -> None:
    @intrinsic  # type: ignore[untyped-decorator]
    def apply(_: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vectors = [_as_vector(context, builder, *pair) for pair in zip(arguments, signature.args, strict=True)]
            return getattr(builder, instruction)(*vectors, flags=("contract",))

        return _LANES(left, right), build

    def choose(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        return (lambda left, right: apply(left, right)) if _LANES in (left, right) else None

    for each in operators:
        overload(each, jit_options=_OPTIONS)(choose)


_OPTIONS: Final = {"forceinline": True, "_nrt": False}
overload(load, jit_options=_OPTIONS)(lambda array, index: lambda array, index: _load(array, index))
overload(store, jit_options=_OPTIONS)(
    lambda array, index, value: lambda array, index, value: _store(array, index, value)
)
overload(filled, jit_options=_OPTIONS)(lambda value: lambda value: _filled(value))
overload(sqrt, jit_options=_OPTIONS)(lambda value: lambda value: _sqrt(value))
_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub, operator.isub)
_define_arithmetic("fmul", operator.mul, operator.imul)
_define_arithmetic("fdiv", operator.truediv)

"""Teaches Numba the three types that kernels use: views of arrays, records, and quads.

A view is an address and a shape. Unlike Numba's own arrays it counts no references and takes no negative index, so an
access is one machine instruction, and the compiled code needs neither Python nor Numba to run.
"""

import operator
from collections.abc import Callable
from dataclasses import fields
from typing import Any

from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
)

from mechfit.numerics.kernels import lanes
from mechfit.numerics.kernels.records import Layout, kind_of

_WORD, _DOUBLE = ir.IntType(64), ir.DoubleType()
_QUAD = ir.VectorType(_DOUBLE, lanes.LANES)
_NUMBERS = {int: types.int64, float: types.float64, bool: types.boolean}


class ViewType(types.Type):
    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(f"View{ndim}_{dtype}")

    def indexed(self, index: Any) -> Any:
        """The type of what an index picks: a number, or a view of fewer dimensions."""
        left = self.ndim - (len(index) if isinstance(index, types.BaseTuple) else 1)
        if left:
            return ViewType(self.dtype, left)
        return types.int64 if isinstance(self.dtype, types.Integer) else self.dtype


class RecordType(types.Type):
    def __init__(self, record: Any) -> None:
        self.names = [field.name for field in fields(record)]
        self.members = [numba_type(field.type) for field in fields(record)]
        super().__init__(record.__name__)


class QuadType(types.Type):
    def __init__(self) -> None:
        super().__init__("Quad")


def numba_type(annotation: Any) -> Any:
    kind = kind_of(annotation)
    if isinstance(kind, Layout):
        return ViewType(from_dtype(kind.dtype), kind.ndim)
    return _NUMBERS.get(kind) or RecordType(kind)


@register_model(ViewType)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, view: ViewType) -> None:
        members = [("data", types.CPointer(view.dtype)), ("shape", types.UniTuple(types.int64, view.ndim))]
        super().__init__(manager, view, members)


register_model(RecordType)(models.OpaqueModel)
register_model(QuadType)(lambda manager, quad: models.PrimitiveModel(manager, quad, _QUAD))
make_attribute_wrapper(ViewType, "shape", "shape")


def _read(context: Any, builder: Any, table: Any, members: list[Any], position: int) -> Any:
    """The member at this position in a table of words, as `records.Table` lays it out."""
    first = sum(1 + member.ndim if isinstance(member, ViewType) else 1 for member in members[:position])
    words = builder.bitcast(table, _WORD.as_pointer())

    def word(offset: int, kind: Any) -> Any:
        value = builder.load(builder.bitcast(builder.gep(words, [_WORD(first + offset)]), kind.as_pointer()))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))  # so that loops need not repeat it
        return value

    member = members[position]
    if member == types.boolean:
        return builder.icmp_signed("!=", word(0, _WORD), _WORD(0))
    if not isinstance(member, ViewType):
        return word(0, context.get_value_type(member))
    view = cgutils.create_struct_proxy(member)(context, builder)
    view.data = word(0, view.data.type)
    view.shape = cgutils.pack_array(builder, [word(1 + k, _WORD) for k in range(member.ndim)])
    return view._getvalue()


def table_reader(members: list[Any]) -> Any:
    """A compiled function from the address of a table to the tuple of its members."""
    result = types.Tuple(members)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        values = [_read(context, builder, arguments[0], members, k) for k in range(len(members))]
        return context.make_tuple(builder, result, values)

    return intrinsic(lambda context, table: (result(types.voidptr), generate))


@infer_getattr
class _RecordFields(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> Any:
        return record.members[record.names.index(name)] if name in record.names else None


@lower_getattr_generic(RecordType)
def _field(context: Any, builder: Any, record: RecordType, table: Any, name: str) -> Any:
    return _read(context, builder, table, record.members, record.names.index(name))


def _typed(function: Any, typer: Callable[..., Any]) -> None:
    """Tell Numba the result of a function for some types of arguments. The `typer` gives None for any others."""
    type_callable(function)(lambda context: typer)


def _is_view(kind: Any) -> bool:
    return isinstance(kind, ViewType)


def _locate(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, list[Any]]:
    """The address of what an index picks from a view, and its shape."""
    kind, index_kind, *_ = signature.args
    view = cgutils.create_struct_proxy(kind)(context, builder, value=arguments[0])
    shape = cgutils.unpack_tuple(builder, view.shape)
    indices = [(arguments[1], index_kind)]
    if isinstance(index_kind, types.BaseTuple):
        indices = list(zip(cgutils.unpack_tuple(builder, arguments[1]), index_kind, strict=True))
    offset = _WORD(0)
    for axis, size in enumerate(shape):
        offset = builder.mul(offset, size)
        if axis < len(indices):
            offset = builder.add(offset, context.cast(builder, *indices[axis], types.int64))
    return builder.gep(view.data, [offset], inbounds=True), shape[len(indices) :]


_typed(len, lambda view: types.int64 if _is_view(view) else None)
_typed(operator.getitem, lambda view, index: view.indexed(index) if _is_view(view) else None)
_typed(operator.setitem, lambda view, index, value: types.none if _is_view(view) else None)


@lower_builtin(len, ViewType)
def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], [1, 0])


@lower_builtin(operator.getitem, ViewType, types.Any)
def _get(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, shape = _locate(context, builder, signature, arguments)
    dtype = signature.args[0].dtype
    if not shape:
        return context.cast(builder, context.unpack_value(builder, dtype, address), dtype, signature.return_type)
    view = cgutils.create_struct_proxy(signature.return_type)(context, builder)
    view.data, view.shape = address, cgutils.pack_array(builder, shape)
    return view._getvalue()


@lower_builtin(operator.setitem, ViewType, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, shape = _locate(context, builder, signature, arguments)
    if shape:
        raise TypeError("A kernel sets one entry of an array at a time.")
    dtype = signature.args[0].dtype
    context.pack_value(builder, dtype, context.cast(builder, arguments[2], signature.args[2], dtype), address)
    return context.get_dummy_value()


def _as_quad(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """A quad as it is, or a number in every lane."""
    if isinstance(kind, QuadType):
        return value
    number, quad = context.cast(builder, value, kind, types.float64), _QUAD(None)
    for lane in range(lanes.LANES):
        quad = builder.insert_element(quad, number, _WORD(lane))
    return quad


def _define_arithmetic(operation: Any, instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = [_as_quad(context, builder, *pair) for pair in zip(arguments, signature.args, strict=True)]
        return getattr(builder, instruction)(*operands, flags=["contract"])

    _typed(operation, lambda left, right: left if isinstance(left, QuadType) else None)
    lower_builtin(operation, QuadType, types.Any)(generate)


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")
_define_arithmetic(operator.truediv, "fdiv")

_typed(abs, lambda quad: quad if isinstance(quad, QuadType) else None)
_typed(lanes.load, lambda row, first: QuadType())
_typed(lanes.store, lambda row, first, quad: types.none)
_typed(lanes.spread, lambda number: QuadType())
_typed(lanes.total, lambda quad: types.float64)
_typed(lanes.call_back, lambda address, number: types.none)
PRIMITIVES = (lanes.load, lanes.store, lanes.spread, lanes.total, lanes.call_back)
"""The functions whose Python bodies are not compiled, because they are generated here."""


@lower_builtin(abs, QuadType)
def _absolute(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    name = f"llvm.fabs.v{lanes.LANES}f64"
    return builder.call(
        cgutils.get_or_insert_function(builder.module, ir.FunctionType(_QUAD, [_QUAD]), name), arguments
    )


@lower_builtin(lanes.load, ViewType, types.Integer)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, _ = _locate(context, builder, signature, arguments)
    return builder.load(builder.bitcast(address, _QUAD.as_pointer()), align=8)


@lower_builtin(lanes.store, ViewType, types.Integer, QuadType)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, _ = _locate(context, builder, signature, arguments)
    builder.store(arguments[2], builder.bitcast(address, _QUAD.as_pointer()), align=8)
    return context.get_dummy_value()


@lower_builtin(lanes.spread, types.Number)
def _spread(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _as_quad(context, builder, arguments[0], signature.args[0])


@lower_builtin(lanes.total, QuadType)
def _total(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    a, b, c, d = (builder.extract_element(arguments[0], _WORD(lane)) for lane in range(lanes.LANES))
    return builder.fadd(builder.fadd(a, b), builder.fadd(c, d))


@lower_builtin(lanes.call_back, types.Integer, types.Integer)
def _call_back(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, *values = (
        context.cast(builder, *pair, types.int64) for pair in zip(arguments, signature.args, strict=True)
    )
    builder.call(builder.inttoptr(address, ir.FunctionType(ir.VoidType(), [_WORD]).as_pointer()), values)
    return context.get_dummy_value()

"""Three low-level helpers that let the kernels be ordinary Python over named tuples.

`by_reference(bundle)` passes a named tuple of arrays as one pointer, where Numba would copy each field
at each call; its compiled static methods can be called too. `at(array, i, ...)` is the address of a row.
`call(address, ...)` calls compiled model code, so that one compiled simulator serves every model.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeVar

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, is_jitted, lower_getattr_generic, models, register_model

from .cache import digest

T = TypeVar("T")


class Reference(types.Type):  # type: ignore[misc]
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"&{target.instance_class.__name__}")

    @property
    def key(self) -> Any:
        return self.target

    @property
    def mangling_args(self) -> Any:
        return f"Reference{digest(str(self.target))}", ()

    def field(self, name: str) -> Any:
        if name not in self.target.fields:
            method = getattr(self.target.instance_class, name, None)
            return types.Dispatcher(method) if is_jitted(method) else None
        kind = self.target[self.target.fields.index(name)]
        return Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


@register_model(Reference)
class _ReferenceModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _ReferenceFields(AttributeTemplate):  # type: ignore[misc]
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        return kind.field(name)


@lower_getattr_generic(Reference)
def _load_field(context: Any, builder: Any, kind: Reference, value: Any, name: str) -> Any:
    if name not in kind.target.fields:
        return context.get_dummy_value()  # a method is known by its type
    address = cgutils.gep_inbounds(builder, value, 0, kind.target.fields.index(name))
    return address if isinstance(kind.field(name), Reference) else _load_constant(builder, address)


def _load_constant(builder: Any, address: Any) -> Any:
    """A tuple's fields never change. Told so, LLVM moves their loads and index arithmetic out of loops."""
    kind = address.type.pointee
    if not isinstance(kind, ir.Aggregate):
        value = builder.load(address)
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value
    value = kind(None)
    for i in range(len(kind.elements)):
        value = builder.insert_value(value, _load_constant(builder, cgutils.gep_inbounds(builder, address, 0, i)), i)
    return value


def _by_reference(_: Any, bundle: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = cgutils.alloca_once_value(builder, args[0])
        # An empty instruction that reads the memory keeps the constant loads below this one store.
        barrier = ir.FunctionType(address.type, [address.type])
        return builder.asm(barrier, "", "=r,0,~{memory}", [address], side_effect=True)

    return Reference(bundle)(bundle), generate


def _at(_: Any, array: Any, *indices: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        given = zip(cgutils.unpack_tuple(builder, args[1]), signature.args[1], strict=True)
        index = [context.cast(builder, value, kind, types.intp) for value, kind in given]
        index += [context.get_constant(types.intp, 0)] * (array.ndim - len(index))
        data = context.make_array(array)(context, builder, args[0])
        return cgutils.get_item_pointer(context, builder, array, data, index)

    return types.CPointer(array.dtype)(array, types.StarArgTuple.from_types(indices)), generate


def _call(_: Any, address: Any, *arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = cgutils.unpack_tuple(builder, args[1])
        prototype = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(args[0], prototype.as_pointer()), values)
        return context.get_dummy_value()

    return types.none(address, types.StarArgTuple.from_types(arguments)), generate


if TYPE_CHECKING:

    def by_reference(bundle: T) -> T: ...
    def at(array: Any, *indices: Any) -> Any: ...
    def call(address: int, *arguments: Any) -> None: ...

else:
    by_reference, at, call = intrinsic(_by_reference), intrinsic(_at), intrinsic(_call)

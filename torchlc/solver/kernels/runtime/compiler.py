"""How the loops are handed to numba. This is the one module that uses its private parts.

They serve four ends, and each has a test that fails if it stops applying.

- `by_reference`: a record of arrays is passed as a pointer, and its numbers can be assigned to.
- `write_record` and `unpacker`: a record is converted from Python once, and then read as bytes.
- `_LinkOnly`: only the entry point becomes machine code. numba would optimise each function again with
  every caller, and the inner loops are ten calls deep.
- `to_bytes` and `from_bytes`: compiled code for our own cache.
"""

import pickle
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar

import llvmlite
import numba
import numpy as np
from numba import types
from numba.core import cgutils, codegen, compiler, compiler_lock, registry, serialize
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    overload,
    register_jitable,
    register_model,
)

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, which vectorises them; NaN and infinity keep their meaning. Nothing is allocated,
# so arrays need no reference counts.
_OPTIONS = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "_nrt": False,
    "no_rewrites": True,
    "no_cfunc_wrapper": True,
}
_RECORD_BYTES = 2**15


class _Unfinished(codegen.JITCodeLibrary):
    """Code that is only ever linked into its caller."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        # Without machine code there is no place for the function's Python environment, which it never uses.
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen


class _LinkOnly(compiler.Compiler):
    def define_pipelines(self) -> Any:
        self.state.library = _Unfinished(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        return super().define_pipelines()


def kernel(function: F) -> F:
    """Make `function` callable from compiled code. It stays an ordinary function for Python."""
    return register_jitable(**_OPTIONS, no_cpython_wrapper=True, pipeline_class=_LinkOnly)(function)


def by_reference(record: Any) -> Any:
    """A named tuple whose numbers can be assigned to, nested ones too. It lasts until the caller returns.

    Compiled, it is a pointer: by value, each call would copy the descriptors of all its arrays.
    """
    fields = record._asdict().items()
    return SimpleNamespace(**{name: by_reference(v) if isinstance(v, tuple) else v for name, v in fields})


class _Reference(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        # The name enters every compiled symbol, so it is short.
        super().__init__(target.instance_class.__name__)

    @property
    def key(self) -> Any:
        return self.target

    def field(self, name: str) -> Any:
        return self.target.types[self.target.fields.index(name)]

    def place(self, builder: Any, pointer: Any, name: str) -> Any:
        return cgutils.gep_inbounds(builder, pointer, 0, self.target.fields.index(name))


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: _Reference) -> None:
        super().__init__(manager, reference, manager.lookup(reference.target).get_value_type().as_pointer())


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        field = reference.field(name)
        return _Reference(field) if isinstance(field, types.BaseNamedTuple) else field


@lower_getattr_generic(_Reference)
def _load_field(context: Any, builder: Any, reference: _Reference, pointer: Any, name: str) -> Any:
    place = reference.place(builder, pointer, name)
    return place if isinstance(reference.field(name), types.BaseNamedTuple) else builder.load(place)


@lower_setattr_generic(_Reference)
def _store_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    reference, given = signature.args
    pointer, value = arguments
    value = context.cast(builder, value, given, reference.field(name))
    builder.store(value, reference.place(builder, pointer, name))


@intrinsic
def _pointer_to(typing_context: Any, record: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return _Reference(record)(record), generate


# Inlined, so that the record lives in the caller's frame.
overload(by_reference, inline="always")(lambda record: lambda record: _pointer_to(record))


def record_memory() -> Any:
    """Room for any record. It holds the addresses of its arrays, and does not keep them alive."""
    return [None] if is_disabled() else np.empty(_RECORD_BYTES // 8, np.int64)


def write_record(record: Any, memory: Any) -> None:
    memory[0] = record


def _record_in(context: Any, builder: Any, kind: Any, memory_kind: Any, memory: Any) -> Any:
    layout = context.get_value_type(kind)
    assert context.get_abi_sizeof(layout) <= _RECORD_BYTES
    return builder.bitcast(
        context.make_array(memory_kind)(context, builder, memory).data, layout.as_pointer()
    )


@intrinsic
def _write(typing_context: Any, record: Any, memory: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[0], _record_in(context, builder, record, memory, arguments[1]))
        return context.get_dummy_value()

    return types.void(record, memory), generate


overload(write_record, inline="always")(lambda record, memory: lambda record, memory: _write(record, memory))


def unpacker(example: Any) -> Callable[[Any, Any], Any]:
    """A function that copies a record like `example` out of its memory, with another first field."""

    def unpack(memory: Any, first: Any) -> Any:
        return type(example)(first, *memory[0][1:])

    @intrinsic
    def read(typing_context: Any, memory: Any, first: Any) -> Any:
        kind = numba.typeof(example)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            record = builder.load(_record_in(context, builder, kind, memory, arguments[0]))
            return builder.insert_value(record, arguments[1], 0)

        return kind(memory, kind.types[0]), generate

    overload(unpack, inline="always")(lambda memory, first: lambda memory, first: read(memory, first))
    return unpack


def is_disabled() -> bool:
    return bool(numba.config.DISABLE_JIT)


def identity() -> tuple[Any, ...]:
    """What compiled code depends on besides its source: the compiler, its checks and the processor."""
    processor = registry.cpu_target.target_context.codegen().magic_tuple()
    return numba.__version__, llvmlite.__version__, bool(numba.config.BOUNDSCHECK), processor


def compiled(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """`function` for the types of these arguments, and no others."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    dispatcher.compile(tuple(map(numba.typeof, arguments)))
    dispatcher.disable_compile()
    return dispatcher


def to_bytes(dispatcher: Any) -> bytes:
    (result,) = dispatcher.overloads.values()
    with compiler_lock.global_compiler_lock:
        return serialize.dumps(result._reduce())


def from_bytes(function: Callable[..., Any], code: bytes) -> Any:
    """numba's own loading would first import all of its compiler, for half a second."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    with compiler_lock.global_compiler_lock:
        dispatcher.add_overload(compiler.CompileResult._rebuild(dispatcher.targetctx, *pickle.loads(code)))
    dispatcher.disable_compile()
    return dispatcher

"""How the loops are handed to numba."""

from collections.abc import Callable
from typing import Any, TypeVar

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    overload,
    register_jitable,
    register_model,
)

from .pipeline import LinkOnly

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, which vectorises them; NaN and infinity keep their meaning. Nothing is allocated,
# so arrays need no reference counts.
OPTIONS = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "_nrt": False,
    "no_rewrites": True,
}
_INNER = OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": LinkOnly}


def kernel(function: F) -> F:
    """Make `function` callable from compiled code. It stays an ordinary function for Python."""
    return register_jitable(**_INNER)(function)


_BODIES: dict[tuple[Callable[..., Any], type], Callable[..., Any]] = {}


def by_loss(declaration: F) -> F:
    """Declare a function of `work` with one body for each kind of loss. Only the one in hand is compiled."""

    def choose(work: Any, *others: Any) -> Callable[..., Any]:
        return _BODIES[declaration, work.field("loss").instance_class]

    overload(declaration, jit_options=_INNER, strict=False)(choose)
    return declaration


def body_of(declaration: Callable[..., Any], *kinds: type) -> Callable[[F], F]:
    """Give a function that was declared `by_loss` its body for these kinds."""

    def register(body: F) -> F:
        _BODIES.update({(declaration, kind): body for kind in kinds})
        return body

    return register


class Reference(types.Type):
    """A pointer to a named tuple. By value, each call would copy all its arrays' descriptors."""

    def __init__(self, target: Any) -> None:
        self.target = target
        # The name enters every compiled symbol, so it is short, and yet tells the losses' workspaces apart.
        nested = [item for item in (target, *target.types) if isinstance(item, types.BaseNamedTuple)]
        super().__init__("".join(item.instance_class.__name__ for item in nested))

    @property
    def key(self) -> Any:
        return self.target

    def field(self, name: str) -> Any:
        return self.target.types[self.target.fields.index(name)]


@register_model(Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: Reference) -> None:
        super().__init__(manager, reference, manager.lookup(reference.target).get_value_type().as_pointer())


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:
        field = reference.field(name)
        return Reference(field) if isinstance(field, types.BaseNamedTuple) else field


@lower_getattr_generic(Reference)
def _load_field(context: Any, builder: Any, reference: Reference, pointer: Any, name: str) -> Any:
    place = cgutils.gep_inbounds(builder, pointer, 0, reference.target.fields.index(name))
    return place if isinstance(reference.field(name), types.BaseNamedTuple) else builder.load(place)


@intrinsic
def by_reference(typing_context: Any, record: Any) -> Any:
    """A `Reference` to a named tuple, which lasts until the calling function returns."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return Reference(record)(record), generate

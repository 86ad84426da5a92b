"""Pass a named tuple of arrays between compiled functions as one pointer.

Numba passes a tuple by value, seven words for each array. With the simulator's thirty arrays, that copying took
most of the time to compile, and most of the time to run.
"""

from typing import Any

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

from freshma_env.compiling.specialising import HELPER_OPTIONS

# Not forced inline, unlike the chains' stages: one copy of each keeps the loop quick to compile.
routine = register_jitable(**HELPER_OPTIONS)


class _Reference(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"Reference({target.instance_class.__name__})")

    @property
    def key(self) -> Any:
        return self.target


@register_model(_Reference)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: _Reference) -> None:
        super().__init__(manager, reference, manager.lookup(reference.target).get_value_type().as_pointer())


@infer_getattr
class _Members(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        return dict(zip(reference.target.fields, reference.target.types, strict=True)).get(name)


@lower_getattr_generic(_Reference)
def _load_member(context: Any, builder: Any, reference: _Reference, pointer: Any, name: str) -> Any:
    return builder.load(cgutils.gep_inbounds(builder, pointer, 0, reference.target.fields.index(name)))


@intrinsic
def _on_stack(context: Any, target: Any) -> Any:
    return _Reference(target)(target), lambda context, builder, _, values: cgutils.alloca_once_value(builder, values[0])


def by_reference(arrays: Any) -> Any:
    """Has the same attributes, until the compiled function that calls this returns."""
    return arrays


@overload(by_reference, inline="always")
def _compiled_by_reference(arrays: Any) -> Any:
    def reference(arrays: Any) -> Any:
        return _on_stack(arrays)

    return reference

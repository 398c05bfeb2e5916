"""Named tuples that kernels pass to their subroutines by address.

numba takes a tuple apart for each call. For one of twenty arrays that makes over a hundred
arguments, which are slow both to compile and to pass. A *bundle* stays where the kernel has put it.
Compiled code can only read its members by name.
"""

from typing import Any, TypeVar

from numba import extending
from numba.core import cgutils, imputils, types
from numba.core.types.containers import NamedTuple
from numba.core.typing.templates import AttributeTemplate

_Tuple = TypeVar("_Tuple", bound=type)


def bundle(tuple_class: _Tuple) -> _Tuple:
    """Decorate a `NamedTuple` so that compiled code gets it by address."""

    def type_of(value: tuple[Any, ...], context: Any) -> _Bundle:
        members = [extending.typeof_impl(member, context) for member in value]
        return _Bundle(NamedTuple(members, tuple_class))

    extending.typeof_impl.register(tuple_class)(type_of)
    return tuple_class


class _Bundle(types.Type):
    """numba's type for the address of a tuple of the type `contents`."""

    def __init__(self, contents: Any) -> None:
        self.contents = contents
        super().__init__(f"address of {contents.name}")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        """What stands for it in the names of compiled functions. numba numbers these anyway."""
        return self.contents.instance_class.__name__, ()


@extending.register_model(_Bundle)
class _Address(extending.models.PrimitiveModel):  # type: ignore[misc]
    """In machine code, a bundle is a pointer."""

    def __init__(self, manager: Any, kind: _Bundle) -> None:
        super().__init__(manager, kind, manager.lookup(kind.contents).get_value_type().as_pointer())

    def from_argument(self, builder: Any, value: Any) -> Any:
        # Nothing writes to the tuple, so a loop need not fetch an array's address in each turn.
        value.add_attribute("noalias")
        return value


@extending.unbox(_Bundle)  # type: ignore[untyped-decorator]
def _from_python(kind: _Bundle, python_tuple: Any, unboxing: Any) -> Any:
    """Put a Python tuple's members on the stack, for as long as the kernel runs."""
    members = unboxing.unbox(kind.contents, python_tuple)

    def release() -> None:
        if unboxing.context.enable_nrt:
            unboxing.context.nrt.decref(unboxing.builder, kind.contents, members.value)
        if members.cleanup:
            members.cleanup()

    address = cgutils.alloca_once_value(unboxing.builder, members.value)
    return extending.NativeValue(address, is_error=members.is_error, cleanup=release)


@extending.infer_getattr
class _MemberTypes(AttributeTemplate):  # type: ignore[misc]
    """Tells numba the type of a bundle's member."""

    key = _Bundle

    def generic_resolve(self, kind: _Bundle, name: str) -> Any:
        contents = kind.contents
        return contents[contents.fields.index(name)] if name in contents.fields else None


@extending.lower_getattr_generic(_Bundle)  # type: ignore[untyped-decorator]
def _read_member(context: Any, builder: Any, kind: _Bundle, address: Any, name: str) -> Any:
    """Emit the code that reads a bundle's member."""
    index = kind.contents.fields.index(name)
    member = builder.load(cgutils.gep_inbounds(builder, address, 0, index))
    return imputils.impl_ret_borrowed(context, builder, kind.contents[index], member)

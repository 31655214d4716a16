"""The one way from Python into a kernel.

A call goes straight to the machine code that served last, which checks its own arguments (see
`guards`). Only if they do not fit is anything done in Python: they are brought into the form that
the kernel's annotations ask for, and the code for their types is found or compiled.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import NamedTuple, get_args, get_type_hints

import numba
import numpy as np
from numba import types
from numba.core.dispatcher import Dispatcher

from fastrlf.compiled.guards import Mismatch
from fastrlf.compiled.types import Access, Array, Floats

EntryPoint = Callable[..., object]
_SCALARS = {float: types.float64, bool: types.boolean}


class _Typed(NamedTuple):
    """An argument as a kernel takes it, and its Numba type."""

    value: object
    kind: types.Type


def guarded(dispatcher: Dispatcher) -> EntryPoint:
    """A function that runs the kernel, and that other kernels can call too."""
    variants: list[EntryPoint] = []  # one for each set of types, such as one case or eight

    def no_variant_yet(*arguments: object) -> object:
        raise Mismatch

    latest: EntryPoint = no_variant_yet

    @wraps(dispatcher.py_func)
    def call(*arguments: object) -> object:
        nonlocal latest
        try:
            return latest(*arguments)
        except Mismatch:
            pass
        for variant in variants:
            try:
                result = variant(*arguments)
            except Mismatch:
                continue
            latest = variant
            return result
        typed = _typed_arguments(dispatcher.py_func, arguments)
        latest = variant = dispatcher.compile(tuple(argument.kind for argument in typed))
        if variant not in variants:
            variants.append(variant)
        return variant(*(argument.value for argument in typed))

    vars(call)["_numba_type_"] = types.Dispatcher(dispatcher)
    return call


@cache
def _annotations(owner: EntryPoint) -> dict[str, object]:
    """The annotation of each parameter of a kernel, or of each field of a named tuple."""
    annotations = get_type_hints(owner, include_extras=True)
    annotations.pop("return", None)
    return annotations


def _typed_arguments(function: EntryPoint, arguments: tuple[object, ...]) -> list[_Typed]:
    parameters = _annotations(function).items()
    return [
        _typed(argument, annotation, f"{function.__name__}({name})")
        for argument, (name, annotation) in zip(arguments, parameters, strict=True)
    ]


def _typed(value: object, annotation: object, name: str) -> _Typed:
    if isinstance(value, np.ndarray):
        return _typed_array(value, annotation, name)
    if isinstance(value, tuple):
        return _typed_tuple(value, annotation, name)
    if isinstance(annotation, type) and annotation in _SCALARS:
        return _Typed(value, _SCALARS[annotation])
    if isinstance(value, int | np.integer):
        return _Typed(value, types.int64)
    if value is None:
        return _Typed(value, types.none)
    raise TypeError(f"{name} must be {annotation}, not {type(value).__name__}")


def _typed_tuple(value: tuple[object, ...], annotation: object, name: str) -> _Typed:
    is_named = hasattr(value, "_fields")
    if is_named:
        fields = _annotations(type(value))
    else:
        fields = {str(position): part for position, part in enumerate(get_args(annotation))}
    items = [
        _typed(item, field_annotation, f"{name}.{field}")
        for item, (field, field_annotation) in zip(value, fields.items(), strict=True)
    ]
    return _Typed(
        tuple.__new__(type(value), [item.value for item in items]),
        types.BaseTuple.from_types([item.kind for item in items], type(value)),
    )


def _typed_array(value: Array, annotation: object, name: str) -> _Typed:
    """Copy an array that a kernel only reads, if need be. One that it writes must fit as it is."""
    access = getattr(annotation, "__metadata__", ())
    plain_annotation = get_args(annotation)[0] if access else annotation
    dtype = np.dtype(float) if plain_annotation == Floats else value.dtype.newbyteorder("=")
    is_strided = Access.ANY_STRIDES in access
    is_read_only = Access.READ_ONLY in access or not value.flags.writeable

    array = np.asarray(value)  # no subclass
    has_layout = array.flags.aligned and (is_strided or array.flags.c_contiguous)
    if not (has_layout and array.dtype == dtype):
        if not is_read_only:
            order = "" if is_strided else ", C-ordered"
            raise TypeError(
                f"{name} may be written to, so it must be an aligned{order} array of {dtype}"
            )
        array = np.array(array, dtype, order="C")
    layout = "A" if is_strided else "C"
    kind = types.Array(numba.from_dtype(dtype), array.ndim, layout, readonly=is_read_only)
    return _Typed(array, kind)

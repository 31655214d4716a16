"""Checks of a kernel's arguments, compiled into its entry point.

Numba's own entry point believes whatever it is given: it reads a Fortran-ordered array as
C-ordered, and integers as floats. Numba's dispatcher does check, but takes longer than the solve
of a small feeder. These checks cost a few machine instructions for each array.
"""

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.compiler import Compiler
from numba.core.pythonapi import NativeValue, PythonAPI
from numba.np.numpy_support import as_dtype
from numpy import ndarray

# An entry point raises this, and runs nothing, if its arguments are not those it was compiled for.
# No kernel can raise it for another reason.
Mismatch = BufferError
_MISMATCH_IN_C = "PyExc_BufferError"

# From the C interfaces of NumPy and Python, which keep these fixed across versions.
_C_CONTIGUOUS = 0x1
_ALIGNED = 0x100
_WRITEABLE = 0x400
_EQUAL = 2
_INT = ir.IntType(32)
_ARRAY_OBJECT = ir.LiteralStructType(
    [
        ir.ArrayType(ir.IntType(8), object.__basicsize__),  # the header of every Python object
        cgutils.voidptr_t,  # data
        _INT,  # number of axes
        cgutils.voidptr_t,  # shape
        cgutils.voidptr_t,  # strides
        cgutils.voidptr_t,  # base
        cgutils.voidptr_t,  # dtype
        _INT,  # flags
    ]
)
_NDIM_FIELD = 2
_DTYPE_FIELD = 6
_FLAGS_FIELD = 7


class _GuardedAPI(PythonAPI):
    """Numba's bridge from Python objects, which here checks each one before it is unpacked."""

    def to_native_value(self, kind: types.Type, argument: ir.Value) -> NativeValue:
        """Numba calls this for each argument, and again for each item of a tuple."""
        if isinstance(kind, types.Array):
            self._check_array(kind, argument)
        elif isinstance(kind, types.BaseTuple):
            self._check_tuple(kind, argument)
        elif isinstance(kind, types.NoneType):
            self._require(self.builder.icmp_unsigned("==", argument, self.borrow_none()))
        elif isinstance(kind, types.Integer):
            is_integer = self._call_c("PyIndex_Check", argument)
            self._require(cgutils.is_not_null(self.builder, is_integer))
        return super().to_native_value(kind, argument)

    def _check_array(self, kind: types.Array, argument: ir.Value) -> None:
        builder = self.builder
        self._require_equal(self.get_type(argument), ndarray)
        array = builder.bitcast(argument, _ARRAY_OBJECT.as_pointer())

        def field(position: int) -> ir.Value:
            return builder.load(cgutils.gep_inbounds(builder, array, 0, position))

        needed_flags = _ALIGNED
        if kind.layout == "C":
            needed_flags |= _C_CONTIGUOUS
        if kind.mutable:
            needed_flags |= _WRITEABLE
        flags = builder.and_(field(_FLAGS_FIELD), _INT(needed_flags))
        has_flags = builder.icmp_unsigned("==", flags, _INT(needed_flags))
        has_axes = builder.icmp_signed("==", field(_NDIM_FIELD), _INT(kind.ndim))
        self._require(builder.and_(has_flags, has_axes))
        self._require_equal(builder.bitcast(field(_DTYPE_FIELD), self.pyobj), as_dtype(kind.dtype))

    def _check_tuple(self, kind: types.BaseTuple, argument: ir.Value) -> None:
        is_named = isinstance(kind, types.BaseNamedTuple)
        self._require_equal(self.get_type(argument), kind.instance_class if is_named else tuple)
        size = self.tuple_size(argument)
        self._require(self.builder.icmp_signed("==", size, size.type(len(kind))))

    def _require(self, holds: ir.Value) -> None:
        """Leave the entry point with a `Mismatch` unless this holds. Nothing needs freeing."""
        with cgutils.if_unlikely(self.builder, self.builder.not_(holds)):
            self.err_set_none(_MISMATCH_IN_C)
            self.builder.ret(self.get_null_object())

    def _require_equal(self, actual: ir.Value, expected: object) -> None:
        """Require a class or a dtype.

        Comparing is slow, so the object that passed last is kept, and next time its address is
        enough. The entry point holds the GIL here, so threads may share it.
        """
        builder = self.builder
        passed_last = cgutils.add_global_variable(self.module, self.pyobj, "passed_last")
        passed_last.linkage = "internal"
        passed_last.initializer = self.get_null_object()
        is_new = builder.icmp_unsigned("!=", actual, builder.load(passed_last))
        with cgutils.if_unlikely(builder, is_new):
            wanted = self.unserialize(self.serialize_object(expected))
            is_equal = self._call_c("PyObject_RichCompareBool", actual, wanted, _INT(_EQUAL))
            self.decref(wanted)
            self._require(builder.icmp_signed("==", is_equal, _INT(1)))
            replaced = builder.load(passed_last)
            self.incref(actual)
            builder.store(actual, passed_last)
            self.decref(replaced)

    def _call_c(self, name: str, *arguments: ir.Value) -> ir.Value:
        """Call a function of Python's C interface that returns an int."""
        signature = ir.FunctionType(_INT, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.module, signature, name)
        return self.builder.call(function, arguments)


class GuardedCompiler(Compiler):
    """Numba's usual compiler, whose entry points check their arguments."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*arguments)
        context = self.state.targetctx
        self.state.targetctx = context.subtarget(
            get_python_api=lambda builder: _GuardedAPI(context, builder)
        )

"""The functions of MATLAB that a case file may call, and the index functions of MATPOWER."""

import math
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from fastrlf.compiled.types import Array
from fastrlf.io.matlab.arithmetic import ArrayFunction, apply
from fastrlf.io.matlab.values import (
    Budget,
    MatlabError,
    Opaque,
    OutsideSubsetError,
    Value,
    as_number,
    scalar,
)


def _numbered(names: str, numbers: Iterable[int] | None = None) -> dict[str, int]:
    """Each name with its number. They count from 1, unless the numbers are given."""
    listed = names.split()
    return dict(zip(listed, numbers or range(1, len(listed) + 1), strict=True))


# The constants that each of MATPOWER's index functions returns, in the order of its outputs.
INDEX_FUNCTIONS = {
    "idx_bus": {
        **_numbered("PQ PV REF NONE"),
        **_numbered(
            "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX "
            "MU_VMIN"
        ),
    },
    "idx_brch": {
        **_numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS"),
        **_numbered("PF QF PT QT MU_SF MU_ST", range(14, 20)),
        **_numbered("ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX", [12, 13, 20, 21]),
    },
    "idx_gen": {
        **_numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN"),
        **_numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", range(22, 26)),
        **_numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX", range(11, 17)),
        **_numbered("RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", range(17, 22)),
    },
    "idx_cost": {
        **_numbered("PW_LINEAR POLYNOMIAL"),
        **_numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
    },
}


def _round(x: Array) -> Array:
    """MATLAB rounds a half away from zero, and NumPy to the even number."""
    return np.trunc(x + np.copysign(0.5, x))


def _mod(x: Array, y: Array) -> Array:
    """In MATLAB, mod(x, 0) is x."""
    return np.where(y == 0, x, np.mod(x, np.where(y == 0, 1, y)))


_SAME_IN_NUMPY = (
    "sqrt abs exp log log10 log2 sign floor ceil isinf isnan deg2rad rad2deg sin cos tan sinh cosh "
    "tanh transpose"
)
_OF_ONE_ARRAY: dict[str, ArrayFunction] = {
    **{name: getattr(np, name) for name in _SAME_IN_NUMPY.split()},
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sind": lambda x: np.sin(np.radians(x)),
    "cosd": lambda x: np.cos(np.radians(x)),
    "tand": lambda x: np.tan(np.radians(x)),
    "asind": lambda x: np.degrees(np.arcsin(x)),
    "acosd": lambda x: np.degrees(np.arccos(x)),
    "atand": lambda x: np.degrees(np.arctan(x)),
    "round": _round,
    "fix": np.trunc,
    "double": np.positive,
}
_OF_TWO_ARRAYS: dict[str, ArrayFunction] = {
    "atan2": np.arctan2,
    "hypot": np.hypot,
    "max": np.fmax,
    "min": np.fmin,
    "power": np.power,
    "rem": np.fmod,
    "mod": _mod,
}
_REDUCTIONS: dict[str, ArrayFunction] = {
    "sum": np.add.reduce,
    "prod": np.multiply.reduce,
    "max": np.fmax.reduce,
    "min": np.fmin.reduce,
}
_FILL_VALUES = {
    "zeros": 0.0,
    "ones": 1.0,
    "Inf": math.inf,
    "inf": math.inf,
    "NaN": math.nan,
    "nan": math.nan,
}
_CONSTANTS = {
    "pi": scalar(math.pi),
    "eps": scalar(2.0**-52),
    "true": np.full((1, 1), True),
    "false": np.full((1, 1), False),
}
_PRINTERS = ("disp", "display", "fprintf", "sprintf", "warning", "num2str")


def call(budget: Budget, name: str, arguments: Sequence[Value]) -> Value:
    """One of the known functions. Any other lies outside the subset."""
    if name in _PRINTERS:
        return Opaque()
    if name == "struct":
        field_names = [argument for argument in arguments[::2] if isinstance(argument, str)]
        if 2 * len(field_names) == len(arguments):
            return dict(zip(field_names, arguments[1::2], strict=True))
    arrays = [argument for argument in arguments if isinstance(argument, np.ndarray)]
    result = _call_with_arrays(budget, name, arrays) if len(arrays) == len(arguments) else None
    if result is None:
        raise OutsideSubsetError(f"{name!r} is not defined here, or not with these arguments")
    return result


def _call_with_arrays(budget: Budget, name: str, arrays: Sequence[Array]) -> Array | None:
    """The result, or None if no function of this name takes so many arguments."""
    if name in _FILL_VALUES:
        shape = _shape_given_by(arrays)
        budget.charge(*shape)
        return np.full(shape, _FILL_VALUES[name])
    if not arrays:
        return _CONSTANTS.get(name)
    if len(arrays) == 1:
        return _call_with_one_array(budget, name, arrays[0])
    if name == "repmat":
        return _repeated(budget, arrays[0], _shape_given_by(arrays[1:]))
    if len(arrays) == 2 and name in _OF_TWO_ARRAYS:
        return apply(budget, name, _OF_TWO_ARRAYS[name], *arrays)
    if len(arrays) == 2 and name == "size":
        array, dimension = arrays
        rows, columns = array.shape
        return {1.0: scalar(rows), 2.0: scalar(columns)}.get(as_number(dimension))
    return None


def _call_with_one_array(budget: Budget, name: str, array: Array) -> Array | None:
    is_row = len(array) == 1
    if name in _OF_ONE_ARRAY:
        return apply(budget, name, _OF_ONE_ARRAY[name], array)
    if name in _REDUCTIONS and array.size:
        reduce = partial(_REDUCTIONS[name], axis=1 if is_row else 0, keepdims=True)
        return apply(budget, name, reduce, array)
    if name == "size":
        return np.array([array.shape], float)
    if name == "numel":
        return scalar(array.size)
    if name == "length":
        return scalar(max(array.shape) if array.size else 0)
    if name == "find":
        budget.charge(array.size)
        indices = np.flatnonzero(array.ravel("F")) + 1.0
        return indices[None, :] if is_row else indices[:, None]
    return None


def _shape_given_by(arguments: Sequence[Array]) -> tuple[int, int]:
    """The rows and columns that (), (n), (m, n) or ([m n]) ask for."""
    lengths = [length for argument in arguments for length in argument.ravel()[:3].tolist()]
    if len(lengths) > 2:
        raise OutsideSubsetError("arrays of more than two dimensions are not evaluated")
    if not all(float(length).is_integer() for length in lengths):
        raise MatlabError("a size is one or two whole numbers")
    if not lengths:
        return 1, 1
    return max(int(lengths[0]), 0), max(int(lengths[-1]), 0)


def _repeated(budget: Budget, array: Array, times: tuple[int, int]) -> Array:
    budget.charge(*times)
    budget.charge(array.shape[0] * times[0], array.shape[1] * times[1])
    return np.tile(array, times)

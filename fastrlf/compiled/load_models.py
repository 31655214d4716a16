"""How the power of a load or a generator follows its voltage."""

from enum import IntEnum


class LoadModel(IntEnum):
    """The first eight have OpenDSS's numbers for loads. The others serve its generators and PV."""

    CONSTANT_POWER = 1
    CONSTANT_IMPEDANCE = 2
    CONSTANT_P_QUADRATIC_Q = 3
    EXPONENTIAL = 4
    CONSTANT_CURRENT = 5
    CONSTANT_P_FIXED_Q = 6
    CONSTANT_P_FIXED_REACTANCE = 7
    ZIP = 8
    CURRENT_LIMITED_FLIPPING_Q = 9  # below `vmin_pu` its current stays, and its Q changes sign
    CURRENT_LIMITED = 10

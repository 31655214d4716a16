"""The bundled feeders. `python -m fastrlf.cases.make` makes them; CREDITS.md credits them."""

from __future__ import annotations

from importlib.resources import files
from typing import TYPE_CHECKING, Literal, overload

from fastrlf.errors import InputError

if TYPE_CHECKING:
    from fastrlf.network import Network, UnbalancedNetwork

CASES = {
    "case18": "12.5 kV feeder with capacitors; Grady, Samotyj and Noyola (1992)",
    "case22": "11 kV agricultural feeder; Ramalinga Raju et al. (2012)",
    "case33bw": "12.66 kV feeder with five open ties; Baran and Wu (1989)",
    "case69": "12.66 kV feeder; Baran and Wu (1989)",
    "case85": "11 kV feeder; Das, Kothari and Kalam (1995)",
    "case141": "12.47 kV feeder in Caracas; Khodr et al. (2008)",
    "european_lv": "IEEE European low-voltage test feeder, balanced, on peak",
    "ieee13": "IEEE 13-node test feeder, balanced equivalent",
    "ieee123": "IEEE 123-node test feeder, balanced equivalent",
    "ieee9500": "IEEE 9500-node test feeder, balanced equivalent of the primary",
}
UNBALANCED = ("european_lv", "ieee13", "ieee123", "ieee9500")


@overload
def case(name: str, *, unbalanced: Literal[False] = False) -> Network: ...
@overload
def case(name: str, *, unbalanced: Literal[True]) -> UnbalancedNetwork: ...
@overload
def case(name: str, *, unbalanced: bool) -> Network | UnbalancedNetwork: ...
def case(name: str, *, unbalanced: bool = False) -> Network | UnbalancedNetwork:
    """A bundled feeder. `fastrlf cases` lists them. The IEEE ones come `unbalanced` too."""
    import numpy as np

    from fastrlf.network import Network

    if not isinstance(name, str) or name not in CASES:
        raise InputError(f"there is no bundled feeder {name!r}; choose one of {', '.join(CASES)}")
    if unbalanced:
        from fastrlf.io.archive import load_archive

        if name not in UNBALANCED:
            raise InputError(f"{name} has no phases; these have: {', '.join(UNBALANCED)}")
        with (files(__name__) / f"{name}-unbalanced.npz").open("rb") as file:
            return load_archive(file)
    with (files(__name__) / f"{name}.npz").open("rb") as file, np.load(file) as stored:
        columns = dict(stored)
    return Network(name=name, base_mva=columns.pop("base_mva").item(), **columns)

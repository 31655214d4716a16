"""Write a network as the text of a MATPOWER .m file."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from fastrlf.compiled.types import Floats
from fastrlf.errors import UnsupportedError
from fastrlf.io.matpower.to_case import CaseField, to_ppc
from fastrlf.network import Network
from fastrlf.network.ppc.fields import LUMPED_SHUNTS

_HEADINGS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax",
    "gencost": "model startup shutdown n, and then the points or the coefficients",
    LUMPED_SHUNTS: "g_from b_from g_to b_to (p.u.; Gs and Bs above already include these)",
}
_FURTHER_GEN_HEADING = " Pc1 Pc2 Qc1min Qc1max Qc2min Qc2max ramp_agc ramp_10 ramp_30 ramp_q apf"


def write_m(net: Network, path: Path) -> None:
    """Write a case function that is named after the file."""
    function_name = re.sub(r"\W", "_", path.stem, flags=re.ASCII)
    if not function_name[:1].isalpha():
        function_name = f"case_{function_name}"
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(line + "\n" for line in _case_lines(to_ppc(net), function_name))


def _case_lines(case: Mapping[str, CaseField], function_name: str) -> Iterator[str]:
    yield f"function mpc = {function_name}"
    yield "% Written by fastrlf."
    yield "mpc.version = '2';"
    for field, value in case.items():
        if isinstance(value, np.ndarray):
            yield from _matrix_lines(field, value)
        elif isinstance(value, list):
            yield from _cell_array_lines(field, value)
        else:
            yield f"mpc.{field} = {value!r};"


def _matrix_lines(field: str, matrix: Floats) -> Iterator[str]:
    heading = _HEADINGS[field]
    if field == "gen" and matrix.shape[1] > len(heading.split()):
        heading += _FURTHER_GEN_HEADING
    yield f"\n% {heading}"
    yield f"mpc.{field} = ["
    for row in (matrix + 0.0).tolist():  # adding 0 turns -0 into 0
        numbers = "\t".join(repr(value).removesuffix(".0") for value in row)
        yield "\t" + numbers.replace("inf", "Inf").replace("nan", "NaN") + ";"
    yield "];"


def _cell_array_lines(field: str, texts: list[str]) -> Iterator[str]:
    yield f"\nmpc.{field} = {{"
    for text in texts:
        if not text.isprintable():
            raise UnsupportedError(f"{text!r} in {field} has control characters; rename it")
        yield "\t'" + text.replace("'", "''") + "';"
    yield "};"

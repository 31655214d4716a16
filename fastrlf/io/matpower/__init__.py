"""Read MATPOWER's .m and .mat files, and write .m files."""

from fastrlf.io.matpower.reader import case_in, network_of_case, read_mat
from fastrlf.io.matpower.to_case import to_ppc
from fastrlf.io.matpower.writer import write_m

__all__ = ["case_in", "network_of_case", "read_mat", "to_ppc", "write_m"]

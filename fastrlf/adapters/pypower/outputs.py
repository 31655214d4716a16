"""Print and save a solved case through PYPOWER's own functions."""

import io
import os
import re
import sys
from pathlib import Path

import numpy as np

from fastrlf.adapters.pypower.cases import CaseSource, HostDict, pypower
from fastrlf.errors import InputError
from fastrlf.io.files import naming, require_writable, same_file, whole_or_nothing
from fastrlf.network import ppc as mp

_CASE_SUFFIXES = (".py", ".mat")  # PYPOWER takes the first where a name has neither
_POWER_COLUMNS = {"gen": slice(mp.PG, mp.QG + 1), "branch": slice(mp.PF, mp.QT + 1)}
_BARE_NON_NUMBER = re.compile(r"(?<=[ \[-])(inf|nan)(?=[,\]])")


class Outputs:
    """Where a call's report and its solved case go. They are checked before anything is solved."""

    def __init__(self, source: CaseSource, report_name: str, case_name: str) -> None:
        """An empty name stands for the screen, or for saving no case."""
        self._report = Path(report_name) if report_name else None
        self._case = Path(case_name) if case_name else None
        if self._case and self._case.suffix not in _CASE_SUFFIXES:
            self._case = Path(f"{case_name}.py")
        input_file = _file_of(source)
        for target in filter(None, (self._report, self._case)):
            if input_file and same_file(target, input_file):
                raise InputError(f"cannot write {target}: it is the input; choose a new name")
            if target.is_file():
                require_writable(target)

    def finish(self, case: HostDict, options: HostDict, message: str) -> HostDict:
        """Put a solved case back into the caller's numbering, print it, save it and return it."""
        results = pypower().int2ext(case)
        for key, columns in _POWER_COLUMNS.items():
            rows_off = np.asarray(results["order"][key]["status"]["off"], int)
            results[key][rows_off, columns] = 0
        if options["VERBOSE"]:
            print(f"fastrlf: {message}")
        if results["success"]:
            self._print_report(results, options)
        if self._case:
            _save(results, self._case)
        return results

    def _print_report(self, results: HostDict, options: HostDict) -> None:
        if self._report is None:
            pypower().printpf(results, sys.stdout, options)
            return
        text = io.StringIO()  # so that a failure adds no half of a report to the file
        pypower().printpf(results, text, options)
        with naming(f"cannot write {self._report}"), open(self._report, "a") as file:
            file.write(text.getvalue())


def _file_of(source: CaseSource) -> Path | None:
    """The file that PYPOWER would load for a name, which may lack its suffix."""
    if not isinstance(source, str | os.PathLike):
        return None
    names = [os.fspath(source) + suffix for suffix in ("", *_CASE_SUFFIXES)]
    return next((Path(name) for name in names if os.path.isfile(name)), None)


def _save(results: HostDict, target: Path) -> None:
    with whole_or_nothing(target) as draft:
        pypower().savecase(str(draft), results)
        if target.suffix == ".py":  # PYPOWER writes inf and nan without defining them
            draft.write_text(_BARE_NON_NUMBER.sub(r'float("\1")', draft.read_text()))

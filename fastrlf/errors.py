"""Errors and warnings."""

import importlib
import os
import warnings
from collections.abc import Iterable
from itertools import islice
from types import ModuleType
from typing import Any


class FastrlfError(Exception):
    """The base of every error that fastrlf raises."""


class InputError(FastrlfError, ValueError):
    """A file, a network or an argument is wrong. The message says where, and how to mend it."""


class UnsupportedError(InputError, NotImplementedError):
    """The input is valid, but holds something that fastrlf or the chosen method cannot model."""


class MissingExtraError(FastrlfError, ImportError):
    """An optional package is needed. The message says how to install it."""


class ConvergenceError(FastrlfError):
    """No operating point was found. `result` is the failed result, or that of the whole batch."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class FastrlfWarning(UserWarning):
    """The work went on, but there is something that the caller should know."""


def warn(message: str) -> None:
    """Warn at the line of the caller's code that entered fastrlf."""
    import inspect  # which would slow `import fastrlf`

    package = os.path.dirname(__file__) + os.sep
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, FastrlfWarning, stacklevel=level)


def listing(items: Iterable[object], total: int, most: int = 8) -> str:
    """The first few of `total` items, for a message."""
    text = ", ".join(str(item) for item in islice(items, most))
    return text if total <= most else f"{text} and {total - most:,} more"


def optional(module: str, extra: str, first: str = "") -> ModuleType:
    """Import a module that belongs to an extra. `first` is what must be installed before it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs the package {module.partition('.')[0]}, which did not load ({error}). "
            f"{first}Install the extra fastrlf[{extra}]: in a checkout, run "
            f'pip install ".[{extra}]"'
        ) from error

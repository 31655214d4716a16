"""Check the paths that a command is to write, before it does any work."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from fastrlf.errors import InputError
from fastrlf.io.files import require_writable, same_file
from fastrlf.io.tables.options import TEXT

# The path of an output, or None if it was not asked for, and the extensions that it may have.
# With no extensions it may be anything, also a folder.
Target = tuple[Path | None, Sequence[str]]


def check_targets(targets: Iterable[Target], inputs: Iterable[Path]) -> None:
    """Refuse an output that cannot be written, or that would spoil an input or another output."""
    paths_in_use = list(inputs)
    input_folders = [path for path in paths_in_use if path.is_dir()]
    for path, extensions in targets:
        if path is None:
            continue
        _check_name(path, extensions)
        if any(same_file(path, other) for other in paths_in_use):
            raise InputError(
                f"cannot write {path}: it is an input or another output; choose a new name"
            )
        for folder in input_folders:
            if _would_be_table_of(folder, path):
                raise InputError(
                    f"cannot write {path}: {folder} is an input, and this would be read as "
                    "one of its tables; write it to another folder"
                )
        require_writable(path)
        paths_in_use.append(path)


def _check_name(path: Path, extensions: Sequence[str]) -> None:
    """Refuse a wrong extension, a missing parent folder, or a folder where a file must go."""
    if extensions and path.suffix.lower() not in extensions:
        raise InputError(f"cannot write {path}: its extension must be {' or '.join(extensions)}")
    folder_is_in_the_way = bool(extensions) and os.path.isdir(path)
    if folder_is_in_the_way or not os.path.isdir(path.parent):
        raise InputError(
            f"cannot write {path}: its folder does not exist, or it is a folder itself"
        )


def _would_be_table_of(folder: Path, path: Path) -> bool:
    """Whether the next read of a folder of tables would take this file for one of them."""
    # A MATLAB script counts as a table only in a folder that has no text tables.
    has_text_tables = any(file.suffix.lower() in TEXT for file in folder.iterdir())
    table_extensions = TEXT if has_text_tables else (*TEXT, ".m")
    behind_links = Path(os.path.realpath(path))
    return any(
        file.suffix.lower() in table_extensions and same_file(file.parent, folder)
        for file in (path, behind_links)
    )

"""Keep the machine code of kernels on disk."""

import hashlib
import os
import pickle
import sys
import uuid
from contextlib import suppress
from pathlib import Path

import numba
from numba import types
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.codegen import Codegen
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

Signature = tuple[types.Type, ...]
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelFiles(NullCache):
    """The cache of one kernel, in place of Numba's.

    Numba numbers its files and lists them in an index. Two machines that write at once can then
    leave one's code under the other's entry. Here a file's name is a hash of all that its content
    depends on, and a file appears whole or not at all, so many machines may share a folder.
    """

    def __init__(self, folder: str, name: str, source_digest: str) -> None:
        self._folder = Path(folder)
        self._name = name
        self._source_digest = source_digest

    def _path(self, signature: Signature, codegen: Codegen) -> Path:
        dependencies = (
            self._source_digest,
            str(signature),
            codegen.magic_tuple(),  # the system, the processor and its features
            sys.implementation.cache_tag,
            numba.__version__,
            bool(numba.config.BOUNDSCHECK),
        )
        key = hashlib.sha256(repr(dependencies).encode()).hexdigest()[:20]
        return self._folder / f"{self._name}-{key}.nbc"

    def load_overload(self, signature: Signature, context: BaseContext) -> CompileResult | None:
        """The stored code, or None if there is none or it is damaged."""
        context.refresh()
        try:
            content = self._path(signature, context.codegen()).read_bytes()
        except OSError:
            return None
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if hashlib.sha256(payload).digest() != checksum:
            return None
        return CompileResult._rebuild(context, *pickle.loads(payload))  # noqa: SLF001

    def save_overload(self, signature: Signature, compiled: CompileResult) -> None:
        """Store the code. If that fails, as on a full disk, the next process compiles again."""
        if compiled.library.has_dynamic_globals:  # addresses that hold only in this process
            return
        payload = dumps(compiled._reduce())  # noqa: SLF001
        path = self._path(signature, compiled.codegen)
        draft = path.with_suffix(f".{uuid.uuid4().hex[:8]}.tmp")
        with suppress(OSError):
            try:
                draft.write_bytes(hashlib.sha256(payload).digest() + payload)
                os.replace(draft, path)
            finally:
                draft.unlink(missing_ok=True)

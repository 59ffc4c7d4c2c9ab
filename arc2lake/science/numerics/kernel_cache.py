"""Machine code on disk, safe to share between processes, nodes and releases.

numba's own cache numbers its files through an index, over which unlike nodes can race. It also overlooks a change to
a kernel in another file, and cannot read a folder that it cannot write. Here each file is named by all that went
into it, is written in one step, and carries a checksum.

This leans on numba's private names. If a new numba moves one, kernels are compiled in each process, with a warning.
"""

import gc
import hashlib
import os
import pickle
import socket
import sys
import uuid
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from glob import glob
from pathlib import Path
from typing import Any

import numba

# What using one of numba's private names raises, once that has been moved or changed.
_CHANGED = (ImportError, AttributeError, TypeError)
try:
    from numba.core import serialize
    from numba.core.caching import NullCache
    from numba.core.compiler import CompileResult
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.registry import cpu_target
    from numba.core.types import unliteral

    _has_private_names = True
except ImportError:
    NullCache = object  # type: ignore[misc,assignment]
    _has_private_names = False

MOST_WAIT_SECONDS = 120
_SCIENCE = Path(__file__).parent.parent
_DIGEST_BYTES = 32
_config: Any = numba.config


@cache
def _warn_of_new_numba() -> None:
    warnings.warn(
        f"arc2lake cannot keep compiled kernels with numba {numba.__version__}, so each process compiles its own. "
        "The results are the same. To start sooner, upgrade arc2lake or install an earlier numba.",
        stacklevel=2,
    )


@cache
def folders() -> list[Path]:
    """Code is read from any of these, and written to the first that takes it."""
    if _has_private_names:
        with suppress(*_CHANGED):
            return _folders_for_this_build()
    _warn_of_new_numba()
    return []


def _folders_for_this_build() -> list[Path]:
    sources = [path.read_bytes() for path in sorted(_SCIENCE.rglob("*.py"))]
    built_with = sys.version_info[:2], numba.__version__, cpu_target.target_context.codegen().magic_tuple()
    switches = _config.BOUNDSCHECK, int(_config.OPT)
    name = "arc2lake-" + hashlib.sha256(repr((built_with, switches)).encode() + b"".join(sources)).hexdigest()[:16]
    own = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "numba"
    return [Path(root) / name for root in (_config.CACHE_DIR or _SCIENCE / "__pycache__", own)]


@cache
def writable_folder() -> Path | None:
    for folder in folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


def _serialised(compiled: Any) -> bytes | None:
    try:
        return None if compiled.library.has_dynamic_globals else bytes(serialize.dumps(compiled._reduce()))
    except _CHANGED:
        _warn_of_new_numba()
        return None


def _rebuilt(data: bytes, target_context: Any) -> Any:
    try:
        target_context.refresh()
        return CompileResult._rebuild(target_context, *pickle.loads(data))
    except _CHANGED:
        _warn_of_new_numba()
        return None


class _Files(NullCache):
    """One kernel's, as numba's dispatcher asks for them."""

    def __init__(self, function: Any) -> None:
        self._stem = f"{function.__module__.rsplit('.', 1)[-1]}.{function.__name__}"

    def name(self, signature: Any) -> str:
        return f"{self._stem}-{hashlib.sha256(repr(signature).encode()).hexdigest()[:16]}"

    def has(self, signature: Any) -> bool:
        return any(os.path.exists(folder / self.name(signature)) for folder in folders())

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        for folder in folders():
            with suppress(OSError):
                data = (folder / self.name(signature)).read_bytes()
                if hashlib.sha256(data[_DIGEST_BYTES:]).digest() == data[:_DIGEST_BYTES]:
                    return _rebuilt(data[_DIGEST_BYTES:], target_context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if (folder := writable_folder()) and (data := _serialised(compiled)):
            partial = folder / f".{uuid.uuid4().hex}"
            try:
                partial.write_bytes(hashlib.sha256(data).digest() + data)
                partial.replace(folder / self.name(signature))
            except OSError:  # a full disk costs only time
                with suppress(OSError):
                    partial.unlink()


@contextmanager
def _turn_to_make(name: str) -> Iterator[None]:
    """Wait while another process of this node compiles the same kernel."""
    import filelock

    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):  # among them a timeout, and storage that has no locks
            if folder := writable_folder():
                stack.enter_context(filelock.FileLock(folder / f".{socket.gethostname()}.{name}", MOST_WAIT_SECONDS))
        yield


def holds(module: str) -> bool:
    """Whether any kernel of the module is on disk."""
    return any(glob(f"{module}.*", root_dir=folder) for folder in folders())


@contextmanager
def _without_collections() -> Iterator[None]:
    """The compiler makes millions of objects, and looking them over for garbage takes a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def attach(dispatcher: Any) -> None:
    if _config.DISABLE_JIT:
        return
    if not _has_private_names or not all(hasattr(dispatcher, name) for name in ("_cache", "compile", "overloads")):
        _warn_of_new_numba()
        return
    dispatcher._cache = files = _Files(dispatcher.py_func)
    compile_or_load = dispatcher.compile

    def compile_once(signature: Any) -> Any:
        signature = tuple(map(unliteral, signature))  # or each constant argument would get code of its own
        with global_compiler_lock:  # first, or two threads could each hold what the other waits for
            if signature in dispatcher.overloads or files.has(signature):
                return compile_or_load(signature)
            with _turn_to_make(files.name(signature)), _without_collections():
                return compile_or_load(signature)

    dispatcher.compile = compile_once

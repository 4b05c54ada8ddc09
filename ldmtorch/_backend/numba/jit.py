"""Compiling Numba kernels, feeding them tensors and spreading them over threads."""

import ctypes
import inspect
import os
import re
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from numba import extending, types
from torch import Tensor

from ldmtorch._backend.numba.private import NO_REFERENCE_COUNTS, NO_WRAPPERS, cache_on_disk, without_literals
from ldmtorch._backend.torch_private import openmp_entry

# Untyped, because callers leave out the first argument of an intrinsic, which a type checker cannot know.
intrinsic: Any = extending.intrinsic

# Below this many nanoseconds of work, waking a thread costs more than it saves.
_WORK_PER_THREAD = 100_000
_FRESH_PAGES = 2**24  # bytes from which the allocator seldom has memory to reuse
_FEW_SEQUENCES = 100  # up to which a slice for each is quicker than one mask
_TEAM_MEMBER = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_IMPORTING_PROCESS = os.getpid()
_IMPORT = re.compile(r"^(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)
_INTERNAL: dict[str, Any] = {"error_model": "numpy", **NO_WRAPPERS, **NO_REFERENCE_COUNTS}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use. It releases the GIL, and is cached on disk if anywhere is writable."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = numba.njit(**options)(function)
    with suppress(RuntimeError, OSError, IndexError):  # There is no source file, or no folder is writable.
        # Numba watches only the kernel's own file. Its name, which keys the cache, covers those it draws on.
        function.__qualname__ += "_" + _digest(function.__module__, Path(inspect.getfile(function)))
        cache_on_disk(compiled)
    return compiled


@cache
def _digest(module: str, path: Path) -> str:
    """A checksum of a module's file, and of all files of its package that it imports, however indirectly."""
    root = path.parents[module.count(".") + (path.stem == "__init__")]
    checksums, waiting = {}, [path]
    while waiting:
        if (path := waiting.pop()) not in checksums:
            checksums[path], imported = _read_module(path, root)
            waiting += imported
    return f"{zlib.crc32(repr(sorted(checksums.values())).encode()):08x}"


@cache
def _read_module(path: Path, root: Path) -> tuple[int, list[Path]]:
    """A file's checksum, and the files under `root` that its absolute imports name."""
    source, names = path.read_text(encoding="utf-8"), set()
    for parent, listed in _IMPORT.findall(source):
        children = re.findall(r"[\w.]+", listed)
        names |= {parent, *(f"{parent}.{child}" for child in children)} if parent else set(children)
    package = path.relative_to(root).parts[0]
    stems = [root.joinpath(*name.split(".")) for name in names if name.partition(".")[0] == package]
    files = [file for stem in stems for file in (stem.with_suffix(".py"), stem / "__init__.py")]
    return zlib.crc32(source.encode()), [file for file in files if file.is_file()]


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. It must not allocate.

    It does no reference counting, which would cost an atomic operation per array and call.
    """
    return without_literals(numba.njit(forceinline=False, **_INTERNAL)(function))


def inline(function: Callable[..., Any]) -> Any:
    """A `subroutine` that is small enough to be copied into its callers."""
    return without_literals(numba.njit(forceinline=True, **_INTERNAL)(function))


@intrinsic
def out_of_line(typing: Any) -> Any:
    """`out_of_line()`: compile the calling subroutine as written, without inlining or unrolling it.

    Numba optimises a subroutine again inside every caller, so that either would multiply the compile time.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.function.attributes.add("noinline")
        builder.function.attributes.add("optsize")

    return types.none(), lower


def as_array(tensor: Tensor) -> np.ndarray:
    """The tensor as a C-contiguous array, without a copy where possible."""
    return tensor.contiguous().numpy(force=True)


def as_broadcast_array(tensor: Tensor) -> np.ndarray:
    """Like `as_array`, but expanded batch and time axes shrink to size 1, which vector loads broadcast."""
    array = tensor.numpy(force=True)
    if array.size and 0 in (steps := array.strides[:2]):
        array = array[: None if steps[0] else 1, : None if steps[1] else 1]
    return array if array.flags.c_contiguous else as_array(torch.from_numpy(array))


def as_lengths(lengths: Tensor, frames: int) -> np.ndarray:
    """The lengths as an array. Kernels do not check bounds, so this check is never skipped."""
    array = as_array(lengths)
    if array.size and (array.min() < 0 or array.max() > frames):
        raise ValueError(f"lengths must be between 0 and the {frames} frames given, got {array.tolist()}")
    return array


def new_output(like: Tensor, lengths: np.ndarray, shape: tuple[int, ...] | None = None) -> Tensor:
    """A contiguous `[B, T, ...]` tensor that is zero in the padding and uninitialised elsewhere."""
    output = like.new_empty(like.shape if shape is None else shape)
    if output.nbytes >= _FRESH_PAGES:  # NumPy asks for huge pages, which are much quicker to touch first.
        output = torch.from_numpy(np.empty_like(output.numpy()))
    if len(lengths) > _FEW_SEQUENCES and lengths.min() < output.shape[1]:
        output.numpy()[np.arange(output.shape[1]) >= lengths[:, None]] = 0
    elif short := [pair for pair in enumerate(lengths.tolist()) if pair[1] < output.shape[1]]:
        array = output.numpy()
        for index, length in short:
            array[index, length:] = 0
    return output


def run_parallel(function: Callable[..., None], work: np.ndarray, *arguments: Any) -> None:
    """Call `function(first, last, *arguments)` on ranges of tasks, on `torch.get_num_threads()` threads.

    `work` holds the rough cost of each task in nanoseconds.
    """
    threads = min(torch.get_num_threads(), len(work))
    total = int(work.sum()) if threads > 1 else 0
    threads = min(threads, total // _WORK_PER_THREAD)
    if threads <= 1:
        function(0, len(work), *arguments)
        return
    middles = np.cumsum(work) - work / 2
    edges = [0, *np.searchsorted(middles, np.arange(1, threads) * (total / threads)).tolist(), len(work)]
    shares = list(pairwise(edges))
    errors: list[BaseException] = []

    def take_shares(_: object) -> None:
        while True:
            try:
                first, last = shares.pop()
            except IndexError:
                return
            try:
                function(first, last, *arguments)
            except BaseException as error:  # An exception cannot cross the C frames of the OpenMP runtime.
                errors.append(error)

    # An OpenMP pool does not survive a fork: its threads are gone and it waits for them for ever.
    start_team = _openmp_team() if os.getpid() == _IMPORTING_PROCESS else None
    if start_team is not None:
        start_team(_TEAM_MEMBER(take_shares), None, torch.get_num_threads(), 0)
    else:
        with ThreadPoolExecutor(threads - 1) as pool:
            pool.map(take_shares, range(threads - 1))
            take_shares(None)
    if errors:
        raise errors[0]


@cache
def _openmp_team() -> Any:
    """The entry to torch's own OpenMP pool, or None if it has none that can be reached.

    Those threads spin for a while after every torch operation, so a second pool would compete with them.
    """
    start_team = openmp_entry()
    if start_team is None:
        return None
    start_team.argtypes = [_TEAM_MEMBER, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    start_team.restype = None
    return start_team

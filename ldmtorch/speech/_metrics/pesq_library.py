"""One run of the `pesq` package's C code, with the delays that it found, which its Python function drops."""

import ctypes
import threading
from collections.abc import Callable
from functools import cache
from typing import Any, Literal, NamedTuple

import numpy as np
import pesq

RATE = 16_000

# The structures and constants of the ITU's reference code, from its pesq.h.
_MAX_STRETCHES, _MARGIN_BLOCKS, _BLOCK = 50, 75, 64
_Longs = ctypes.c_long * _MAX_STRETCHES
# It keeps its state in globals.
_ONE_AT_A_TIME = threading.Lock()


class _Signal(ctypes.Structure):
    _fields_ = (
        ("names", ctypes.c_char * (512 + 128)),
        ("samples", ctypes.c_long),
        ("swap_bytes", ctypes.c_long),
        ("input_filter", ctypes.c_long),
        ("data", ctypes.c_void_p),
        ("activity", ctypes.c_void_p * 2),
    )


class _Result(ctypes.Structure):
    _fields_ = (
        ("stretches", ctypes.c_long),
        ("sizes_and_crude_delay", ctypes.c_long * 3),
        ("crude_confidence", ctypes.c_float),
        ("search", _Longs * 3),
        ("delays", _Longs),
        ("confidences", ctypes.c_float * _MAX_STRETCHES),
        ("starts", _Longs),
        ("ends", _Longs),
        ("raw", ctypes.c_float),
        ("mapped", ctypes.c_float),
        ("wide_band", ctypes.c_short),
    )


class Stretch(NamedTuple):
    """A part of the reference, and how much later PESQ takes it to come in the other audio, in samples."""

    start: int
    end: int
    delay: int


class Measurement(NamedTuple):
    """The MOS-LQO, and the alignment behind it."""

    score: float
    stretches: tuple[Stretch, ...] = ()


@cache
def _functions() -> tuple[Callable[..., Any], Callable[..., Any]] | None:
    """The two entry points, where the build exports them. Their layout is known for version 0.0.4 only."""
    from importlib.metadata import version

    try:
        library = ctypes.PyDLL(pesq.cypesq.__file__)
        return (library.select_rate, library.pesq_measure) if version("pesq") == "0.0.4" else None
    except (AttributeError, ImportError, OSError):
        return None


def measure(reference: np.ndarray, generated: np.ndarray, mode: Literal["wb", "nb"]) -> Measurement:
    """`pesq.pesq` at 16 kHz, which raises as that does. The stretches are empty if they cannot be had."""
    with _ONE_AT_A_TIME:
        if (functions := _functions()) is not None:
            result = _call(*functions, reference, generated, mode == "wb")
            if result is not None:
                return Measurement(float(result.mapped), _stretches(result))
        return Measurement(float(pesq.pesq(RATE, reference, generated, mode)))


def _call(
    select_rate: Callable[..., Any],
    pesq_measure: Callable[..., Any],
    reference: np.ndarray,
    generated: np.ndarray,
    wide_band: bool,
) -> _Result | None:
    """None on a failure, which the package's own function then names."""
    peak = max(np.abs(reference).max(), np.abs(generated).max())
    waves = [(wave / peak).astype(np.float32) for wave in (reference, generated)]
    signals = [_Signal(samples=len(w), input_filter=1 + wide_band, data=w.ctypes.data) for w in waves]
    result, failure, message = _Result(wide_band=wide_band), ctypes.c_long(), ctypes.c_char_p(b"")
    select_rate(ctypes.c_long(RATE), ctypes.byref(failure), ctypes.byref(message))
    pesq_measure(*(ctypes.byref(each) for each in (*signals, result, failure, message)))
    return result if not failure.value and result.mapped >= 0 else None


def _stretches(result: _Result) -> tuple[Stretch, ...]:
    spans = zip(result.starts, result.ends, result.delays, strict=True)
    return tuple(
        Stretch(_BLOCK * (start - _MARGIN_BLOCKS), _BLOCK * (end - _MARGIN_BLOCKS), delay)
        for start, end, delay in list(spans)[: result.stretches]
    )

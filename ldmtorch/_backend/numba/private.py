"""Every private name of Numba that the library uses: what lies outside `numba` and `numba.extending`.

A release of Numba may change any of them. `tests/backend/test_private_names.py` has a test for each name
here, which says what then stops working.
"""

import pickle
import zlib
from contextlib import suppress
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global
from numba.np.arrayobj import populate_array

__all__ = [
    "NO_REFERENCE_COUNTS",
    "NO_WRAPPERS",
    "AbstractTemplate",
    "AttributeTemplate",
    "array_view",
    "cache_on_disk",
    "cgutils",
    "infer_global",
    "without_literals",
]

NO_REFERENCE_COUNTS: dict[str, Any] = {"_nrt": False}
NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def without_literals(dispatcher: Any) -> Any:
    """Stop Numba from compiling the function again for each constant that a caller passes."""
    original = getattr(dispatcher, "get_call_template", None)
    if original is not None:  # With NUMBA_DISABLE_JIT it is a plain function.
        dispatcher.get_call_template = lambda kinds, keywords: original(
            tuple(map(types.unliteral, kinds)), keywords
        )
    return dispatcher


def array_view(context: Any, builder: Any, array: Any, value: Any, kind: Any, itemsize: Any) -> Any:
    """In an intrinsic: the array `value`, of type `array`, seen as a `kind` whose items are its last axis."""
    source = context.make_array(array)(context, builder, value)
    view = context.make_array(kind)(context, builder)
    populate_array(
        view,
        data=builder.bitcast(source.data, view.data.type),
        shape=cgutils.unpack_tuple(builder, source.shape)[:-1],
        strides=cgutils.unpack_tuple(builder, source.strides)[:-1],
        itemsize=itemsize,
        meminfo=source.meminfo,
    )
    context.nrt.incref(builder, array, value)
    return view._getvalue()


class _CheckedFiles:
    """Numba's cache files, with a checksum and its own key in each entry.

    Damaged machine code would crash the process, and two processes that compile at once can file one
    signature's code under another's key.
    """

    def __init__(self, files: Any) -> None:
        self.files, self.flush = files, files.flush

    def load(self, key: Any) -> Any:
        entry = self.files.load(key)
        if entry is None or zlib.crc32(entry[1]) != entry[0]:
            return None
        own_key, data = pickle.loads(entry[1])
        return data if own_key == key else None

    def save(self, key: Any, data: Any) -> None:
        content = dumps((key, data))
        entry = zlib.crc32(content), content
        try:
            self.files.save(key, entry)
        except Exception:  # Saving reads the index first, and a damaged pickle can raise anything.
            self.files.flush()
            self.files.save(key, entry)


class _ForgivingCache(FunctionCache):
    """A cache in which whatever cannot be read or written is a miss."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(self._cache_file)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


def cache_on_disk(dispatcher: Any) -> None:
    """Like `cache=True`. It raises RuntimeError if no folder for the cache is writable."""
    if hasattr(dispatcher, "py_func"):  # With NUMBA_DISABLE_JIT it is a plain function.
        dispatcher._cache = _ForgivingCache(dispatcher.py_func)

"""Named tuples of tensors, some of which are formed only when they are first read."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any, Self

import torch
from torch import Tensor


class Deferred:
    """Mix it in before a named tuple. One that is rebuilt from its fields, as by `_replace`, is whole."""

    _fields: tuple[str, ...]
    _finders: Mapping[str, Callable[[], Tensor]] = MappingProxyType({})

    def __init_subclass__(cls) -> None:
        for name in cls._fields:
            field = cached_property(partial(cls._read, name=name))
            field.__set_name__(cls, name)
            setattr(cls, name, field)

    @classmethod
    def of(cls, fields: tuple[Tensor | None, ...], **finders: Callable[[], Tensor]) -> Self:
        """The leading `fields`, and a function for each of the rest. Those take the first field's dtype."""
        result = cls(*fields, *[None] * len(finders))
        result._finders = finders
        return result

    def to(self, dtype: torch.dtype) -> Self:
        """The same in another dtype."""
        ready = (getattr(self, name) for name in self._fields if name not in self._finders)
        return self.of(tuple(None if part is None else part.to(dtype) for part in ready), **self._finders)

    def _read(self: Any, name: str) -> Tensor | None:
        if name not in self._finders:
            return tuple.__getitem__(self, self._fields.index(name))
        return self._finders[name]().to(self[0].dtype)

    def _whole(self) -> Any:
        return type(self).__bases__[-1](*self)

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, name) for name in self._fields)

    def __getitem__(self, index: Any) -> Any:
        names = self._fields[index]
        return getattr(self, names) if isinstance(names, str) else tuple(getattr(self, x) for x in names)

    def __repr__(self) -> str:
        return repr(self._whole())

    def __reduce__(self) -> Any:
        return type(self._whole()), tuple(self)

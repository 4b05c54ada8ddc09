"""What is known about each operator."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor

LARGE = 2**23  # bytes of arguments. No GPU has been timed to set it.


@dataclass(eq=False)
class Operator:
    """The fields are the arguments of `define_op` and `set_gradient`."""

    name: str
    on_cpu: Callable[..., Any]
    fake: Callable[..., Any]
    plain: Any = None
    gradient: Any = None
    keeps: bool = False
    kept_gradient: Any = None
    is_selective: bool = False
    scans_from: float = LARGE

    def decompose(self, *arguments: Any) -> Any:
        """`plain`, with as many outputs as the operator has."""
        result = self.plain(*arguments)
        if self.keeps and isinstance(result, Tensor):
            return result, *self.fake(*arguments)[1:]
        return result


OPERATORS: dict[str, Operator] = {}


def tensors_in(values: Any) -> Iterator[Tensor]:
    """The tensors among an operator's arguments or results."""
    if isinstance(values, Tensor):
        yield values
    elif isinstance(values, list | tuple):
        for value in values:
            yield from tensors_in(value)


def map_tensors(function: Callable[[Tensor], Any], values: Any) -> Any:
    """An operator's arguments or results, with `function` applied to the tensors."""
    if isinstance(values, Tensor):
        return function(values)
    if isinstance(values, list | tuple):
        mapped = [map_tensors(function, value) for value in values]
        return mapped if isinstance(values, list) else tuple(mapped)
    return values

"""The layers on a GPU: operator calls, counted on the `meta` device, and times, if there is a GPU."""

from collections import Counter
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.measure import TWO_THREADS, Selection, milliseconds
from benchmarks.training_step import BATCH, FEATURES, FRAMES, learner
from ldmtorch import nn, ops
from ldmtorch._tables import Code, Table

LAYERS = (nn.CriticallyDampedLDM, nn.LDM, nn.ARHMM, nn.TrajectoryHMM)
WIDTH = 192


class CallCounter(TorchDispatchMode):
    """Counts the calls that reach torch's dispatcher, views included."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: Counter[Any] = Counter()

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.calls[op] += 1
        return op(*args, **(kwargs or {}))


def count_calls(layer_class: type) -> Counter[Any]:
    """The calls in a layer's forward pass, its `log_prob`, its `mean`, their sum and the backward pass."""
    with torch.device("meta"):
        layer, context = layer_class(WIDTH, FEATURES), torch.empty(BATCH, FRAMES, WIDTH, requires_grad=True)
        y, lengths = torch.empty(BATCH, FRAMES, FEATURES), torch.full((BATCH,), FRAMES)
    with CallCounter() as counter:
        dist = layer(context, lengths)
        (dist.mean.sum() - dist.log_prob(y).sum()).backward()
    return counter.calls


def operator_calls(selection: Selection) -> Table:
    table = Table(["layer", "calls", "of which views", "of which Triton kernels", "under plain_torch()"])
    for layer_class in LAYERS:
        if selection.has_row(layer_class.__name__):
            calls = count_calls(layer_class)
            views = sum(count for op, count in calls.items() if op.is_view)
            kernels = sum(count for op, count in calls.items() if op.namespace == "ldmtorch")
            with ops.plain_torch():
                counts = calls.total(), views, kernels, count_calls(layer_class).total()
            table.rows.append([Code(layer_class.__name__), *(f"{count:,}" for count in counts)])
            if selection.rows:
                print(*(f"{count:4} {op}" for op, count in calls.most_common()), sep="\n")
    return table


def layer_times(selection: Selection) -> Table:
    table = Table(["layer", "Triton", "under plain_torch()"])
    if not torch.cuda.is_available():
        table.rows.append(["No GPU was found."])
        return table

    def finish(learn: Any, context: torch.Tensor, path: Any) -> None:
        with path():
            learn(context)
        torch.cuda.synchronize()

    context = torch.randn(BATCH, FRAMES, WIDTH, device="cuda", requires_grad=True)
    for layer_class in LAYERS:
        if selection.has_row(layer_class.__name__):
            learn = learner(layer_class(WIDTH, FEATURES, device="cuda"), with_mean=True)
            calls = [partial(finish, learn, context, path) for path in (nullcontext, ops.plain_torch)]
            times = TWO_THREADS.best_of_each(calls, budget=2.0)
            table.rows.append([Code(layer_class.__name__), *map(milliseconds, times)])
    return table

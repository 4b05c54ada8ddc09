"""A device for the Triton kernels: a GPU if there is one, or else the CPU through the interpreter."""

import importlib
import warnings

import numpy as np
import pytest
import torch

from ldmtorch._backend.dispatch import devices, twins


@pytest.fixture
def fresh_twins(monkeypatch):
    """No twin has been checked, or has failed."""
    monkeypatch.setattr(twins, "_checked", set())
    monkeypatch.setattr(twins, "_failed", set())


def _interpret(monkeypatch):
    from triton.language import int1
    from triton.runtime.interpreter import InterpretedFunction, InterpreterBuilder, TensorHandle
    from triton.runtime.jit import JITFunction

    names = {twin.module for twin in twins.TWINS.values()}
    names |= {"ldmtorch.ops._triton.program", "ldmtorch.ops._triton.banded"}
    # All are imported before any is patched, or a later one would keep an earlier one's patches for good.
    for module in [importlib.import_module(name) for name in sorted(names)]:
        for key, value in list(vars(module).items()):
            if isinstance(value, JITFunction):
                monkeypatch.setattr(module, key, InterpretedFunction(value.fn))
    # The interpreter would patch Triton's language again on each inner call, which takes most of its time.
    monkeypatch.setattr(InterpretedFunction, "__call__", lambda self, *values: self.rewrite()(*values))
    load = InterpreterBuilder.create_masked_load

    def masked_load(builder, pointers, mask, *rest):
        """The interpreter widens a scalar comparison to integers, and then refuses that as a mask."""
        return load(builder, pointers, TensorHandle(mask.data.astype(bool), int1), *rest)

    monkeypatch.setattr(InterpreterBuilder, "create_masked_load", masked_load)
    monkeypatch.setattr(twins, "DEVICE_TYPES", {"cpu"})


@pytest.fixture
def device(monkeypatch, fresh_twins):
    """Where operators take their Triton twins. A fallback warns, and so fails the test."""
    pytest.importorskip("triton", reason="PyTorch brings Triton on Linux only")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "ldmtorch cannot use")
        if torch.cuda.is_available():
            yield torch.device("cuda")
            return
        _interpret(monkeypatch)
        with devices.cpu_as_device(), np.errstate(all="ignore"):
            yield torch.device("cpu")

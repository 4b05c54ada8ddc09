"""Every Triton kernel compiles for NVIDIA's GPUs. That needs no GPU."""

import importlib

import pytest
import torch

from ldmtorch._backend.dispatch import twins


def calls(B, T, D, K, windows):
    """Arguments for each operator, and a stand-in for the gradient of its result."""
    x, lags, pair, start = (torch.ones(B, *shape) for shape in [(T, D), (T, D, K), (2, D), (K, D)])
    windowed, lengths = torch.ones(B, T, len(windows) // 3, D), torch.full((B,), T)
    mask = torch.ones(D, dtype=torch.bool).expand(x.shape)
    yield "linear_recursion", (lags, x, start, lengths), x
    yield "damped_recursion", (x, x, pair, lengths), x
    yield "recursion_covariance", (lags.double(), x.double(), start.double(), lengths), lags.double()
    yield "autoregressive_log_prob", (x, lags, x, x, lengths), x[..., 0]
    yield "channel_log_likelihood", (x, x[..., None], x, x, x, pair, pair, mask, lengths, True), x[:, 0, 0]
    yield "channel_log_likelihood", (x, lags, x, x, x, start, start, mask, lengths, False), x[:, 0, 0]
    yield "mlpg", (windowed, windowed, lengths, windows), x
    yield "trajectory_log_prob", (x, windowed, windowed, lengths, windows), x[:, 0, 0]
    yield "stable_filter", (lags, 0.9995), lags
    yield "settling_bias", (lags, x), x
    yield "dropped_by_growth", (x, lengths, None), None
    yield "dropped_by_growth", (lags, lengths, torch.zeros(B, 2 + K * K, D).double()), None


def passes(*sizes):
    for name, arguments, result in calls(*sizes):
        yield name, arguments
        if result is not None:
            yield f"{name}_gradient", (result, *arguments)


USUAL = 4, 50, 60, 2, [0.0, 1.0, 0.0, -0.1, 0.0, 0.1, 1.0, -2.0, 1.0]
LEAST = 1, 1, 1, 1, [0.0, 0.1, 0.0]


def test_no_length_or_layout_compiles_a_kernel_again(monkeypatch):
    """Triton keys its compiled kernels by what its binder makes of the arguments."""
    pytest.importorskip("triton", reason="PyTorch brings Triton on Linux only")
    from triton.backends.nvidia.compiler import CUDABackend
    from triton.runtime.jit import JITFunction, create_function_from_signature

    keys = []

    def bind(kernel, *values, grid, warmup, **named):
        binder = create_function_from_signature(kernel.signature, kernel.params, CUDABackend)
        keys[-1].append(repr(binder(*values, **named)[1]))

    monkeypatch.setattr(JITFunction, "run", bind)
    for batch, frames in [(4, 50), (1, 1), (3, 16), (2, 7), (16, 64), (1, 12)]:
        keys.append([])
        for twin, values in passes(batch, frames, *USUAL[2:]):
            if frames == 12:  # Time as the fastest axis, as after a convolution.
                values = [x.mT.contiguous().mT if getattr(x, "ndim", 0) == 3 else x for x in values]
            getattr(importlib.import_module(twins.TWINS[twin].module), twin)(*values)
    assert len(keys[0]) >= len(twins.TWINS)
    assert all(others == keys[0] for others in keys)


@pytest.mark.slow
@pytest.mark.parametrize(("capability", "sizes"), [(80, USUAL), (90, USUAL), (80, LEAST)])
def test_every_kernel_compiles(monkeypatch, tmp_path, capability, sizes):
    """Triton's own launcher binds the arguments, on a driver that names a GPU, and stops there."""
    triton = pytest.importorskip("triton", reason="PyTorch brings Triton on Linux only")
    from triton.backends.compiler import GPUTarget
    from triton.runtime.jit import JITFunction

    class Driver:
        def get_current_device(self):
            return f"sm_{capability}"

        def get_current_stream(self, device):
            return 0

        def get_current_target(self):
            return GPUTarget("cuda", capability, 32)

    built, run = [], JITFunction.run
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(triton.runtime.driver, "_active", Driver())
    monkeypatch.setattr(
        JITFunction, "run", lambda *values, **named: built.append(run(*values, **named | {"warmup": True}))
    )
    covered = set()
    for twin, values in passes(*sizes):
        getattr(importlib.import_module(twins.TWINS[twin].module), twin)(*values)
        kernel = built.pop()
        assert kernel.asm["cubin"] and f".target sm_{capability}" in kernel.asm["ptx"]
        assert ".f64" in kernel.asm["ptx"] and kernel.metadata.shared == 0
        if twin.startswith("mlpg"):  # A window's weight must not pass through float32.
            assert "0d3FB999999999999A" in kernel.asm["ptx"]
        covered.add(twin)
    assert covered == set(twins.TWINS)

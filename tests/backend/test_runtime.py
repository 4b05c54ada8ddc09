"""Threads, forks and the cache of compiled kernels."""

import importlib
import multiprocessing
import os
import sys
import threading

import numpy as np
import pytest
import torch

from ldmtorch import ops
from ldmtorch._backend.numba import jit
from tests.ops.oracle import normal, positive


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def job(size):
    """Large enough to be shared out, with more short sequences than go through the passes in one group."""
    torch.manual_seed(1)
    y, lengths = normal(40, 60, 9), torch.randint(0, 61, (40,))
    tensors = [0.5 * positive(40, 60, size or 9) for _ in range(3)] + [positive(9)]
    tensors = [tensor.requires_grad_() for tensor in tensors + ([normal(9, size)] if size else [])]
    model = ops.StateSpace(*tensors, lengths=lengths, transition="critically_damped")
    smoothed = ops.kalman_smoother(model, y)
    gradients = torch.autograd.grad(smoothed.log_likelihood.sum(), tensors)
    return [smoothed.log_likelihood.detach(), smoothed.lagged_covariance.detach(), *gradients]


@pytest.mark.parametrize("size", [None, 13, 20])
def test_threads_change_no_result(three_threads, size):
    found = job(size)
    torch.set_num_threads(1)
    torch.testing.assert_close(found, job(size), rtol=1e-12, atol=1e-12)


def test_outputs_on_huge_pages_change_no_result(monkeypatch):
    expected = job(None)
    monkeypatch.setattr(jit, "_FRESH_PAGES", 0)
    torch.testing.assert_close(job(None), expected, rtol=0, atol=0)


@pytest.mark.parametrize("size", [10, 17])
def test_wide_states_with_little_noise_match_the_plain_path(size):
    y, lengths = normal(9, 40, 20), torch.randint(1, 41, (9,))
    tensors = [
        0.7 * positive(9, 40, size),
        normal(9, 40, size),
        positive(9, 40, size) ** 6,
        1e-3 * positive(20),
    ]
    model = ops.StateSpace(*tensors, normal(20, size), lengths, transition="critically_damped")
    with ops.plain_torch():
        expected = ops.kalman_smoother(model, y)
    torch.testing.assert_close(ops.kalman_smoother(model, y), expected)


@pytest.mark.parametrize("openmp", [True, False])
def test_work_is_shared_among_as_many_threads_as_torch_has(three_threads, monkeypatch, openmp):
    if not openmp:
        monkeypatch.setattr(jit, "_openmp_team", lambda: None)
    everyone, shares = threading.Barrier(3, timeout=60), []

    def meet(first, last):
        shares.append((first, last))
        everyone.wait()

    jit.run_parallel(meet, np.array([4, 1, 1, 1, 1, 2, 2]) * 10**6)
    assert sorted(shares) == [(0, 1), (1, 5), (5, 7)]
    with pytest.raises(ZeroDivisionError):
        jit.run_parallel(lambda first, last: 1 / first, np.full(3, 10**6))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_forked_data_workers_can_run_kernels_after_their_parent(three_threads):
    def generate(_):
        means = torch.ones(8, 500, 3, 16, dtype=torch.float64)
        return ops.mlpg(means, means).sum().item()

    expected = generate(None)
    loader = torch.utils.data.DataLoader(
        range(2), num_workers=1, collate_fn=generate, multiprocessing_context="fork", timeout=60
    )
    assert list(loader) == [expected, expected]


def test_a_kernel_runs_when_it_has_nowhere_to_cache(monkeypatch):
    def refuse(self):
        raise PermissionError("read-only file system")

    def double(x):
        return 2 * x

    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", refuse)
    compiled = jit.kernel(double)
    assert compiled(21) == 42
    assert compiled.stats.cache_path is None


PACKAGE = {
    "__init__": "",
    "sizes": "SIZE = 1",
    "constants": "from cached.sizes import SIZE\nSTEP = 10 * SIZE",
    "by_name": "from ldmtorch._backend.numba.jit import inline\n@inline\ndef hundreds():\n    return 100",
    "by_module": "from ldmtorch._backend.numba.jit import inline\n@inline\ndef thousands():\n    return 1000",
    "unrelated": "VALUE = 1",
    "main": """
from cached import by_module
from cached.by_name import hundreds
from cached.constants import (
    STEP,
)
from ldmtorch._backend.numba.jit import kernel

@kernel
def total():
    return 1 + STEP + hundreds() + by_module.thousands()
""",
}


def test_editing_a_kernel_or_anything_that_it_imports_invalidates_its_cache(tmp_path, monkeypatch):
    """The edits keep each file's size and time, so that nothing but its text can tell."""
    folder = tmp_path / "cached"
    folder.mkdir()
    for name, source in PACKAGE.items():
        (folder / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def as_a_new_process():
        """The kernel's result, and whether it came from the cache."""
        jit._digest.cache_clear()
        jit._read_module.cache_clear()
        total = importlib.import_module("cached.main").total
        result = total(), bool(total.stats.cache_hits)
        for name in [name for name in sys.modules if name.partition(".")[0] == "cached"]:
            del sys.modules[name]
        return result

    def after_editing(name, old, new):
        path = folder / f"{name}.py"
        before = path.stat()
        path.write_text(path.read_text().replace(old, new))
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        return as_a_new_process()

    assert as_a_new_process() == (1111, False)
    assert after_editing("unrelated", "1", "2") == (1111, True)
    assert after_editing("main", "return 1", "return 2") == (1112, False)
    assert after_editing("sizes", "1", "2") == (1122, False)
    assert after_editing("by_name", "100", "200") == (1222, False)
    assert after_editing("by_module", "1000", "2000") == (2222, False)
    assert as_a_new_process() == (2222, True)

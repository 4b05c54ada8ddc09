"""One test for each private name of torch or Numba that we lean on. Its name says what a failure breaks."""

import re
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
import torch
from torch.autograd import forward_ad

import ldmtorch
from ldmtorch import ops
from ldmtorch._backend import torch_private
from ldmtorch._backend.numba import jit, private, simd
from ldmtorch._backend.numba.workspace import Workspace
from tests.ops.test_torch_features import Program, Recorder

ROOT = Path(ldmtorch.__file__).parent
PRIVATE_NAMES = {
    "_backend/torch_private.py": r"\b(torch|forward_ad)(\.\w+)*(\.| import )_[a-zA-Z]|\._(schema|opname)\b",
    "_backend/numba/private.py": r"(?<!\.)numba\.(core|np|cpython)\b|\b(_nrt|_getvalue|get_call_template)\b",
}


@pytest.mark.parametrize("home", PRIVATE_NAMES)
def test_private_names_stay_in_one_file(home):
    users = {
        path.relative_to(ROOT).as_posix()
        for path in ROOT.rglob("*.py")
        if re.search(PRIVATE_NAMES[home], path.read_text(encoding="utf-8"))
    }
    assert users == {home}


def seen_inside(run, question):
    """What `question(x)` answers inside a function that `run` transforms."""
    answers = []

    def function(x):
        answers.append(question(x))
        return x.sum()

    run(function)(torch.ones(2))
    return answers[0]


@pytest.mark.parametrize("transform", [torch.vmap, torch.func.grad])
def test_torch_func_is_noticed_so_that_it_reaches_no_kernel(transform):
    for question in (torch_private.is_func_transformed, torch_private.is_transformed):
        assert not question()
        assert seen_inside(transform, lambda _, question=question: question())


def test_forward_mode_is_noticed_so_that_tangents_are_not_dropped():
    with forward_ad.dual_level():
        assert torch_private.is_transformed() and not torch_private.is_func_transformed()


def test_tracers_are_noticed_so_that_no_shortcut_hides_a_call_from_them():
    assert not torch_private.is_traced()
    with Recorder():
        assert torch_private.is_traced()


@pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="this PyTorch has no TorchScript tracer")
@pytest.mark.filterwarnings("ignore:.*torch.jit.trace")
def test_the_torchscript_tracer_is_noticed_too():
    assert seen_inside(lambda f: lambda x: torch.jit.trace(f, x), lambda _: torch_private.is_traced())


@pytest.mark.parametrize("kind", ["forward_pre", "forward", "full_backward_pre", "full_backward"])
def test_hooks_are_noticed_so_that_a_pruned_parameter_still_trains(kind):
    module = torch.nn.Identity()
    assert not torch_private.has_hooks(module)
    getattr(module, f"register_{kind}_hook")(print)
    assert torch_private.has_hooks(module)


def test_batched_gradients_are_noticed_so_that_they_reach_no_kernel():
    x, seen = torch.ones(2, requires_grad=True), []
    y = 2 * x
    y.register_hook(lambda grad: seen.append(torch_private.is_batched_gradient(grad)))
    torch.autograd.grad(y, x, torch.eye(2), is_grads_batched=True, retain_graph=True)
    torch.autograd.grad(y, x, torch.ones(2))
    assert seen == [True, False]


def test_values_can_be_read_beneath_torch_func():
    found = seen_inside(lambda f: torch.vmap(torch.func.grad(f)), torch_private.unwrapped)
    assert found.tolist() == [1.0, 1.0]


def test_an_operator_knows_when_to_record_a_gradient():
    constant, leaf = torch.ones(1), torch.ones(1, requires_grad=True)
    assert torch_private.any_requires_grad(constant, 0.5, [leaf])
    assert not torch_private.any_requires_grad(constant, None, [0.5])


def test_an_operator_gets_from_autograd_down_to_its_kernel_once():
    with Recorder() as recorder:
        path = ops.damped_recursion(torch.full((1, 1, 1), 0.5, requires_grad=True), torch.ones(1, 1, 1))
    assert [op.name() for op, _ in recorder.calls if op.namespace == "ldmtorch"] == [
        "ldmtorch::damped_recursion"
    ]
    assert path.item() == 0.25 and path.requires_grad


def test_an_operator_knows_whether_it_returns_a_list():
    (result,) = torch_private.schema(torch.ops.ldmtorch.mlpg_gradient.default).returns
    assert str(result.type) == "List[Tensor]"


def test_a_graph_asserts_what_it_cannot_branch_on():
    torch_private.assert_in_graph(torch.tensor(True), "fine")
    with pytest.raises(RuntimeError, match="the cause"):
        torch_private.assert_in_graph(torch.tensor(False), "the cause")


def test_an_exported_size_that_depends_on_data_can_be_taken_as_positive():
    def frames(durations):
        count = durations.sum().item()
        torch_private.assume(count > 0)
        return torch.ones(count if count > 0 else 1)

    assert (
        len(torch.export.export(Program(frames), (torch.tensor([1, 2]),)).module()(torch.tensor([3, 2]))) == 5
    )


def test_recursions_have_a_loop_to_export_to_onnx():
    last, sums = torch_private.traced_loop(
        lambda total, x: [total + x, total + x], [torch.zeros(())], [torch.arange(4.0)]
    )
    assert last == 6 and sums.tolist() == [0, 1, 3, 6]


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the kernels start threads of their own")
def test_kernels_share_the_threads_of_torch():
    assert torch_private.openmp_entry() is not None


@jit.subroutine
def _halved(x, index):
    return x[index] / 2


def test_a_subroutine_compiles_once_for_all_constants_with_no_wrapper_or_reference_count():
    assert numba.njit(lambda x: _halved(x, 0) + _halved(x, 1))(np.array([2.0, 4.0])) == 3
    (signature,) = _halved.signatures
    code = _halved.inspect_llvm(signature)
    assert not re.search(r"call .*@NRT_", code) and not re.search(r"define .*(cpython|cfunc)", code)


def test_vectors_have_their_arithmetic_and_their_arrays():
    """It takes `cgutils`, `AbstractTemplate`, `infer_global` and `array_view`."""

    @numba.njit
    def squares(x):
        vectors = simd.as_vectors(x.copy())
        vectors[0] = vectors[1] * vectors[1] + 1
        return simd.total(vectors[0], 3), vectors.shape

    assert squares(np.arange(16.0).reshape(2, 8)) == (64 + 81 + 100 + 3, (2,))


def test_a_workspace_has_its_attributes():
    """It takes `AttributeTemplate`."""
    workspace = Workspace("counted", {}, {}, {"count": 0})
    table = workspace.table(workspace.plan({}, {}, 1), workspace.describe({"count": 7}))
    opened = workspace.open
    assert numba.njit(lambda table: opened(table, (0,)).count)(table) == 7


def _doubled(x):
    return 2 * x


@pytest.fixture
def new_process(tmp_path, monkeypatch):
    """Runs a kernel as a new process would, and says whether it came from the cache in `tmp_path`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def run(value=21):
        compiled = numba.njit(_doubled)
        private.cache_on_disk(compiled)
        result = compiled(value)
        assert result == 2 * value and type(result) is type(value)
        return bool(compiled.stats.cache_hits)

    return run


DAMAGE = {
    "cut short": lambda data: data[: len(data) // 2],
    "emptied": lambda data: b"",
    "zeroed inside": lambda data: data[: len(data) // 3] + bytes(64) + data[len(data) // 3 + 64 :],
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", ["nbc", "nbi"])
def test_a_damaged_cache_is_a_miss_and_is_mended(new_process, tmp_path, suffix, damage):
    assert not new_process()
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [new_process(), new_process()] == [False, True]


def test_code_that_is_filed_under_another_signature_is_a_miss(new_process, tmp_path):
    new_process(1), new_process(1.25)
    first, second = sorted(tmp_path.rglob("*.nbc"))
    first.write_bytes(second.read_bytes())
    assert [new_process(1), new_process(1.25)] == [False, True]


@pytest.mark.parametrize("suffix", ["nbc", "nbi"])
def test_a_cache_that_can_be_neither_read_nor_written_is_a_miss(new_process, tmp_path, suffix):
    new_process()
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.unlink()
    path.mkdir()
    assert [new_process(), new_process()] == [False, False]

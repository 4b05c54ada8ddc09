"""Whole modules that a release saved with `torch.save` must open, and give the answers that they gave.

`modules.pt` holds every kind of layer and network with an input and its results, and `voices.pt` the
voices of the stored runs. `2b552ac/layers.pt` has the next release's layers, some with unit roots.
Never regenerate them.
"""

from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from ldmtorch.training import Run

STORED = Path(__file__).parent / "stored" / "format_1"


@pytest.fixture
def saved():
    return torch.load(STORED / "modules.pt", weights_only=False)


@pytest.fixture(params=["format_1/modules.pt", "2b552ac/layers.pt"])
def layers(request):
    return torch.load(STORED.parent / request.param, weights_only=False)["layers"]


def assert_answers(layer, case):
    distribution = layer(case["context"], durations=case["durations"])
    assert_close(distribution.log_prob(case["y"]), case["log_prob"], rtol=1e-6, atol=1e-8)
    assert_close(distribution.mean, case["mean"], rtol=1e-6, atol=1e-8)


def test_saved_layers_give_their_answers(layers):
    kinds = {type(case["module"]).__name__ for case in layers}
    assert kinds == {"ARHMM", "CriticallyDampedLDM", "LDM", "Regression", "TrajectoryHMM"}
    for case in layers:
        assert_answers(case["module"], case)


def test_saved_layers_are_whole(layers):
    for case in layers:
        layer = case["module"]
        assert repr(layer).startswith(type(layer).__name__)
        layer.load_state_dict(layer.state_dict())
        layer(case["context"], durations=case["durations"]).log_prob(case["y"]).sum().backward()
        assert any(parameter.grad is not None for parameter in layer.parameters())


def test_saved_state_dicts_load_into_new_layers(layers):
    for case in layers:
        kind, by_state = type(case["module"]), not case["context"].is_floating_point()
        build, size = (kind.from_states, 5) if by_state else (kind, 4)
        layer = build(size, 3, dtype=torch.float64, **case["options"])
        layer.load_state_dict(case["state_dict"])
        assert_answers(layer, case)


def test_saved_networks_give_their_answers(saved):
    for case in saved["networks"]:
        assert_close(case["module"](case["x"]), case["output"])


def test_saved_statistics_give_their_m_step(saved):
    case = saved["statistics"]
    case["module"].m_step(case["statistics"])
    found = case["module"].state_dict()
    assert_close({name: found[name] for name in case["after"]}, case["after"], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", ["neural", "arhmm", "ldm"])
def test_saved_voices_say_what_they_said(name):
    voice = torch.load(STORED / "voices.pt", weights_only=False)[name]
    generated = voice.generate(Run(STORED / name).corpus()["u0"].labels)
    np.testing.assert_allclose(generated.to_matrix(), np.load(STORED / name / "expected.npy"), atol=1e-3)

"""Exporting takes seconds, so each test exports several layers as one model."""

import onnxruntime
import pytest
import torch

from ldmtorch import ops
from ldmtorch.nn import ARHMM, LDM, CriticallyDampedLDM, Regression, TrajectoryHMM

pytestmark = pytest.mark.slow


class Several(torch.nn.Module):
    def __init__(self, function, layers=()):
        super().__init__()
        self.function, self.layers = function, torch.nn.ModuleList(layers)
        for parameter in self.parameters():
            parameter.data += 0.2 * torch.randn_like(parameter)

    def forward(self, x, counts):
        return self.function(self.layers, x, counts)


def check(model, traced, others):
    """Export with a dynamic batch and length, compare on other sizes, and return the graph."""
    shapes = [dict.fromkeys(range(min(2, each.ndim)), torch.export.Dim.DYNAMIC) for each in traced]
    proto = torch.onnx.export(model.eval(), traced, dynamic_shapes=shapes).model_proto
    session = onnxruntime.InferenceSession(proto.SerializeToString())
    for x, counts in others:
        found = session.run(None, {"x": x.numpy(), "counts": counts.numpy()})
        for ours, expected in zip(found, model(x, counts), strict=True):
            torch.testing.assert_close(torch.tensor(ours), expected, atol=1e-4, rtol=1e-4)
    return proto.graph


def padded(*lengths):
    x = torch.randn(len(lengths), max(lengths), 4)
    for row, length in zip(x, lengths, strict=True):
        row[length:] = torch.nan
    return x, torch.tensor(lengths)


def with_lengths(layers, x, lengths):
    return [layer(x, lengths).mean for layer in layers]


def test_default_layers_export_as_loops_of_any_length():
    model = Several(with_lengths, [CriticallyDampedLDM(4, 3), ARHMM(4, 3), TrajectoryHMM(4, 3)])
    graph = check(model, padded(6, 4), [padded(700, 2, 33), padded(1)])
    assert sum(node.op_type == "Scan" for node in graph.node) == 2 + 2 + 3


def test_coupled_layers_export():
    layers = [
        LDM(4, 3, transition="full", latent_features=2, limit_growth=False),
        ARHMM(4, 3, transition="full", order=1, limit_growth=False),
        TrajectoryHMM(4, 3, covariance="full", windows=[[1], [-1, 1, 0]]),
    ]
    check(Several(with_lengths, layers), padded(6, 4), [padded(40, 2, 33)])


def test_durations_decide_the_length_inside_the_graph():
    layers = [
        CriticallyDampedLDM(4, 3, ramp=True, limit_growth=False),
        LDM(4, 3, restart=True, limit_growth=False),
        Regression(4, 3, deltas=False),
    ]
    model = Several(lambda layers, x, counts: [layer(x, durations=counts).mean for layer in layers], layers)
    traced, *others = ((torch.randn(*size, 4), torch.randint(7, size)) for size in [(2, 6), (3, 20), (1, 2)])
    check(model, traced, others)


@pytest.mark.filterwarnings("ignore:The growth limit")
def test_the_growth_limit_drops_the_same_frames():
    def limit(_, x, lengths):
        forms = {"diagonal": x.reshape(*x.shape[:2], 2, 4), "full": x.reshape(*x.shape[:2], 2, 2, 2)}
        found = [ops.limit_growth(taps, lengths, transition=form) for form, taps in forms.items()]
        return [each.dropped for each in found]

    model, wild = Several(limit), (2 * torch.randn(3, 200, 8), torch.tensor([200, 90, 0]))
    assert all(dropped.any() for dropped in model(*wild))
    check(model, (torch.randn(2, 6, 8), torch.tensor([6, 3])), [wild])

"""A parameter has one meaning: what a distribution shows is what its results depend on."""

import pytest
import torch
from torch.testing import assert_close

from ldmtorch import ARHMM, LDM, CriticallyDampedLDM, TrajectoryHMM
from ldmtorch.nn import Regression
from tests.nn.cases import LENGTHS, B, D, F, T, build, over

KINDS = [
    (CriticallyDampedLDM, {}),
    (CriticallyDampedLDM, {"tied": ["noise_variance", "phi"]}),
    (CriticallyDampedLDM, {"latent_features": 2}),
    (LDM, {"tied": ["noise_variance", "state_variance"]}),
    (ARHMM, {"tied": ["variance"]}),
    (ARHMM, {"transition": "full", "order": 1}),
    (ARHMM, {"summarizers": [lambda past: past[..., 0].tanh()], "order": 1}),
    (TrajectoryHMM, {"tied": ["variances"]}),
    (TrajectoryHMM, {"covariance": "full"}),
    (Regression, {}),
]
SPREAD = ("state_variance", "noise_variance", "loading", "offset")
PARAMETERS = {
    "_CriticallyDamped": ("phi", "target", *SPREAD),
    "LinearDynamical": ("coefficients", "bias", *SPREAD),
    "Autoregressive": ("coefficients", "bias", "conditional_variance"),
    "_FullAutoregressive": ("coefficients", "bias", "covariance"),
    "Summarized": ("coefficients", "bias", "innovation_variance"),
    "Trajectory": ("means", "variances"),
    "Transformed": ("transform",),
}


def scored(kind, options, dtype):
    layer = build(kind, options, states=False).to(dtype)
    context, y = torch.randn(B, T, F).to(dtype), torch.randn(B, T, D).to(dtype)
    return layer(context, LENGTHS), y


@over(KINDS)
def test_every_parameter_of_a_distribution_has_its_gradient_in_every_dtype(kind, options):
    def gradients(dtype):
        dist, y = scored(kind, options, dtype)
        held = (getattr(dist, name) for name in PARAMETERS[type(dist).__name__])
        inputs = [tensor for tensor in held if tensor is not None and tensor.requires_grad]
        return torch.autograd.grad(dist.log_prob(y).sum(), inputs)

    for narrow, wide in zip(gradients(torch.float32), gradients(torch.float64), strict=True):
        assert_close(narrow.double(), wide, rtol=0, atol=1e-4 * wide.abs().max().item())
    assert all(gradient.any() for gradient in gradients(torch.bfloat16))


@over(KINDS)
def test_assigning_to_an_attribute_takes_effect_or_is_refused(kind, options):
    def forms():
        dist, y = scored(kind, options, torch.float64)
        mask = (torch.arange(T) < 5).expand(B, T)
        return [dist, dist.condition(y, mask), dist.expand((2, B))], y

    names = {name for names in PARAMETERS.values() for name in names} | {"lengths", "observed", "mask"}
    for place, name in ((place, name) for place in range(3) for name in sorted(names)):
        distributions, y = forms()
        dist = distributions[place]
        if (value := getattr(dist, name, None)) is None:
            continue
        before = dist.log_prob(y)
        try:
            setattr(dist, name, value * 0.9 if value.is_floating_point() else torch.ones_like(value))
        except AttributeError as error:
            assert str(error).startswith(f"{name} cannot be assigned")
        else:
            assert not torch.allclose(dist.log_prob(y), before), name


def test_the_variance_of_a_full_autoregression_follows_its_covariance():
    dist, _ = scored(ARHMM, {"transition": "full"}, torch.float64)
    expected = 2 * dist.conditional_variance
    dist.covariance = 2 * dist.covariance
    assert_close(dist.conditional_variance, expected)
    with pytest.raises(AttributeError, match="conditional_variance"):
        dist.conditional_variance = expected

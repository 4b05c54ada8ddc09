import numpy as np
import pytest
import torch
from scipy.stats import poisson

from ldmtorch.nn import LSTM, FeedForward, FeedForwardLSTM, Regression, fill_padding
from ldmtorch.nn._networks.dropout import Dropout
from ldmtorch.nn._networks.durations import DurationNetwork

NETWORKS = [
    lambda size: FeedForward(size, hidden_features=[6, 6], residual=True),
    lambda size: LSTM(size, hidden_features=[4, 4], bidirectional=True),
    lambda size: FeedForwardLSTM(size, before=[6], recurrent=[3], after=[5], bidirectional=True),
]


@pytest.mark.parametrize("build", NETWORKS)
def test_padding_reaches_no_value_or_gradient(build):
    network, x = build(5), torch.randn(2, 7, 5)
    x[1, 4:] = torch.nan
    output = network(x, torch.tensor([7, 4]))
    assert output.shape == (2, 7, network.out_features)
    torch.testing.assert_close(output[1, :4], network(x[1:, :4])[0])
    output[1, :4].sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())


@pytest.mark.parametrize("build", NETWORKS)
def test_projecting_each_phone_once_equals_projecting_each_frame(build):
    network, rows, extra = build(5), torch.randn(4, 3), torch.randn(2, 6, 2)
    index, lengths = torch.tensor([[0, 0, 0, 1, 1, 1], [2, 3, 3, 3, 3, 3]]), torch.tensor([6, 6])
    expected = network(torch.cat([rows[index], extra], dim=-1), lengths)
    torch.testing.assert_close(network._forward_repeated(rows, index, extra, lengths, None), expected)


def test_bidirectional_layer_equals_torch_on_packed_sequences():
    ours, theirs = LSTM(3, hidden_features=[4], bidirectional=True), torch.nn.LSTM(3, 4, bidirectional=True)
    weights = dict(ours.layers[0].forwards.state_dict())
    weights |= {f"{name}_reverse": value for name, value in ours.layers[0].backwards.state_dict().items()}
    theirs.load_state_dict(weights)
    x, lengths = torch.randn(2, 6, 3), torch.tensor([6, 2])
    packed = torch.nn.utils.rnn.pack_padded_sequence(x, lengths, batch_first=True)
    expected = torch.nn.utils.rnn.pad_packed_sequence(theirs(packed)[0], batch_first=True)[0]
    torch.testing.assert_close(ours(x, lengths)[1, :2], expected[1, :2])


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"activation .* 'swish'"):
        FeedForward(3, activation="swish")
    with pytest.raises(ValueError, match=r"inputs must be \[B, T, 3\], got \[2, 3\]"):
        FeedForward(3)(torch.zeros(2, 3))


def test_dropout_keeps_the_mean_and_draws_unrelated_masks():
    dropout, ones = Dropout(0.25), torch.ones(100, 1000)
    first, second = dropout(ones), dropout(ones)
    assert (first == 0).float().mean() == pytest.approx(0.25, abs=0.01)
    assert first.mean() == pytest.approx(1, abs=0.01)
    assert abs(np.corrcoef(first.flatten(), second.flatten())[0, 1]) < 0.02
    assert dropout.eval()(ones).equal(ones)


@pytest.mark.parametrize("deltas", [True, False])
def test_regression_variance_fit_maximises_the_likelihood_and_keeps_the_mean(deltas):
    layer = Regression(4, 2, deltas=deltas, dtype=torch.float64).requires_grad_(False)
    context, y = torch.randn(1, 50, 4).double(), torch.randn(1, 50, 2).double().cumsum(1)
    layer.fit_targets(y)
    mean = layer(context).mean
    layer.fit_variance(y - mean)
    torch.testing.assert_close(layer(context).mean, mean)
    best, scale = layer(context).log_prob(y), layer.variance_scale.clone()
    for factor in (0.98, 1.02):
        layer.variance_scale.copy_(scale * factor)
        assert layer(context).log_prob(y) < best


def test_regression_takes_one_row_for_each_segment():
    layer, rows, durations = Regression(4, 2), torch.randn(1, 3, 4), torch.tensor([[2, 0, 5]])
    frames = rows.repeat_interleave(durations[0], dim=1)
    torch.testing.assert_close(layer(rows, durations=durations).mean, layer(frames).mean)


def test_duration_loss_is_the_poisson_deviance():
    frames, expected = torch.tensor([0.0, 1.0, 7.0]), torch.tensor([0.5, 3.0, 6.0])
    deviance = poisson.logpmf(frames, frames) - poisson.logpmf(frames, expected)
    np.testing.assert_allclose(DurationNetwork.deviance(expected, frames), deviance, atol=1e-5)


def test_regression_ignores_its_padding():
    layer, context, y = Regression(4, 2), torch.randn(2, 6, 4), torch.randn(2, 6, 2)
    context[1, 3:], y[1, 3:] = torch.nan, torch.nan
    prediction = layer(context, torch.tensor([6, 3]))
    error = layer.target_error(prediction, y)
    torch.testing.assert_close(error[1:], layer.target_error(layer(context[1:, :3]), y[1:, :3]))
    (error - prediction.log_prob(y)).sum().backward()
    assert layer.linear.weight.grad.isfinite().all()


@pytest.mark.parametrize("build", NETWORKS)
def test_lengths_may_stay_on_the_cpu(build):
    class OneDevice(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            places = {each.device for each in args if isinstance(each, torch.Tensor) and each.ndim}
            assert len(places) <= 1, function
            return function(*args, **(kwargs or {}))

    network, x, lengths = build(5).to("meta"), torch.empty(2, 7, 5, device="meta"), torch.tensor([7, 4])
    with OneDevice():
        assert network(x, lengths).is_meta and fill_padding(x, lengths).is_meta


def test_hooks_on_the_first_layer_run_when_each_phone_is_projected_once():
    network, rows, extra = NETWORKS[0](5), torch.randn(2, 3), torch.randn(1, 3, 2)
    network.layers[0].register_forward_hook(lambda layer, inputs, output: 2 * output)
    index = torch.tensor([[0, 0, 1]])
    expected = network(torch.cat([rows[index], extra], dim=-1))
    torch.testing.assert_close(network._forward_repeated(rows, index, extra, None, None), expected)

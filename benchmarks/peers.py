"""The same jobs in other libraries. Inputs are put in each peer's own layout before the clock starts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from benchmarks import jobs
from ldmtorch import ops

Inputs = dict[str, Tensor]


class Peer(NamedTuple):
    """`call` is timed, `answers` converts its result, and `share` is the part of the batch it does.

    One that `is_slow` takes seconds and compiles nothing, so it is called only once.
    """

    call: Callable[[], Any]
    answers: Callable[[Any], Any] = list
    tolerance: float = 1e-6
    share: float = 1.0
    is_slow: bool = False


def _companion_form(inputs: Inputs, order: int) -> dict[str, np.ndarray]:
    """The model at first order, with the first frame's covariance. Transition t leads into frame t."""
    pole, drive, variance, loading = (
        inputs[name].detach() for name in ("pole", "drive", "state_variance", "loading")
    )
    size, transition = pole.shape[2], pole.diag_embed()
    if order == 2:
        below = torch.eye(size, 2 * size).expand(*pole.shape[:2], -1, -1)
        transition = torch.cat([torch.cat([2 * transition, -(transition**2)], 3), below], 2)
        drive, variance, loading = (
            pad(part, (0, size)) for part in ((1 - pole) ** 2 * drive, variance, loading)
        )
    first = transition[:, 0] @ transition[:, 0].mT + variance[:, 0].diag_embed()
    form = {
        "transition": transition,
        "drive": drive,
        "noise": variance.diag_embed(),
        "first": first,
        "loading": loading,
    }
    return {name: value.detach().numpy() for name, value in (inputs | form).items()}


def statsmodels(inputs: Inputs, *, order: int = 1, method: str, smooth: bool = False) -> Peer:
    from statsmodels.tsa.statespace import kalman_smoother

    form, models = _companion_form(inputs, order), []
    (features, states), size = form["loading"].shape, form["pole"].shape[2]
    for b, y in enumerate(form["y"]):
        model = kalman_smoother.KalmanSmoother(features, states, states, **{f"filter_{method}": True})
        model.bind(y)
        model["design"], model["obs_cov"] = form["loading"], np.diag(form["noise_variance"])
        model["selection"] = np.eye(states)
        for theirs, ours in {
            "transition": "transition",
            "state_intercept": "drive",
            "state_cov": "noise",
        }.items():
            model[theirs] = np.moveaxis(np.roll(form[ours][b], -1, 0), 0, -1)
        model.initialize_known(form["drive"][b, 0], form["first"][b])
        models.append(model)
    if not smooth:
        return Peer(lambda: [[model.loglike() for model in models]])
    wanted = (
        kalman_smoother.SMOOTHER_STATE
        | kalman_smoother.SMOOTHER_STATE_COV
        | kalman_smoother.SMOOTHER_STATE_AUTOCOV
    )
    return Peer(
        lambda: [model.smooth(smoother_output=wanted) for model in models],
        lambda results: [
            [result.smoothed_state[:size].T for result in results],
            [result.smoothed_state_cov.diagonal()[:, :size] for result in results],
        ],
    )


def statsmodels_series(inputs: Inputs, *, task: str) -> Peer:
    from statsmodels.tsa.statespace import kalman_smoother, structural

    transition, variances, start, y = (value.detach().numpy() for value in inputs.values())
    size = len(transition)
    model = structural.UnobservedComponents(y.ravel(), "local linear trend", seasonal=size - 1)
    first = transition @ np.diag(start.ravel()) @ transition.T + np.diag(np.pad(variances[1:], (0, size - 3)))
    model.ssm.initialize_known(np.zeros(size), first)
    model.loglikelihood_burn = 0

    def smooth() -> list[Any]:
        model.update(variances)
        wanted = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
        return [model.ssm.smooth(smoother_output=wanted).smoothed_state.T]

    calls = {"likelihood": lambda: [model.loglike(variances)], "gradient": lambda: [model.score(variances)]}
    return Peer(calls.get(task, smooth), tolerance=1e-5)


def dynamax_smoother_gradient(inputs: Inputs) -> Peer:
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax.linear_gaussian_ssm import inference

    *parameters, y = (jax.numpy.asarray(value.detach().numpy()) for value in inputs.values())
    matrices = jax.vmap(jax.numpy.diag)

    def loss(pole: Any, drive: Any, variance: Any, noise: Any, loading: Any, y: Any) -> Any:
        start = drive[0], jax.numpy.diag(pole[0] ** 2 + variance[0])
        dynamics = matrices(pole), matrices(variance)
        model = inference.make_lgssm_params(*start, *dynamics, loading, noise, dynamics_bias=drive)
        found = inference.lgssm_smoother(model, y)
        return (found.smoothed_means**2 + found.smoothed_covariances.diagonal(0, 1, 2)).sum()

    @jax.jit
    def compiled(parameters: list[Any], y: Any) -> list[Any]:
        def one(own: Any) -> Any:
            return jax.value_and_grad(loss, range(5))(*own[:3], *parameters[3:], own[3])

        value, gradients = jax.lax.map(one, (*parameters[:3], y))
        return [value, *gradients[:3], *(shared.sum(0) for shared in gradients[3:])]

    return Peer(lambda: jax.block_until_ready(compiled(parameters, y)))


def dynamax(inputs: Inputs, *, smooth: bool = False) -> Peer:
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax.linear_gaussian_ssm import inference

    form = {name: jax.numpy.asarray(value) for name, value in _companion_form(inputs, 1).items()}

    def run(transition: Any, drive: Any, noise: Any, first: Any, y: Any) -> Any:
        observation = form["loading"], form["noise_variance"]
        model = inference.make_lgssm_params(
            drive[0], first, transition, noise, *observation, dynamics_bias=drive
        )
        return (
            inference.lgssm_smoother(model, y) if smooth else inference.lgssm_filter(model, y).marginal_loglik
        )

    def answers(result: Any) -> list[Any]:
        return [result.smoothed_means, result.smoothed_covariances.diagonal(0, 2, 3)] if smooth else [result]

    batch = [form[name] for name in ("transition", "drive", "noise", "first", "y")]
    compiled = jax.jit(lambda batch: jax.lax.map(lambda sequence: run(*sequence), batch))
    return Peer(lambda: jax.block_until_ready(compiled(batch)), answers)


def pyro(inputs: Inputs) -> Peer:
    from pyro import distributions

    *parameters, y = inputs.values()
    pole, drive, state_variance, noise_variance, loading = parameters

    def normal(mean: Tensor, variance: Tensor) -> Any:
        return distributions.Normal(mean, variance.sqrt(), validate_args=False).to_event(1)

    def call() -> list[Tensor]:
        start = normal(y.new_zeros(pole.shape[2]), y.new_ones(pole.shape[2]))
        noise = normal(torch.zeros_like(noise_variance), noise_variance)
        dynamics = pole.diag_embed(), normal(drive, state_variance)
        value = distributions.GaussianHMM(start, *dynamics, loading.T, noise, validate_args=False).log_prob(y)
        return jobs.with_gradients(value, *parameters) if value.requires_grad else [value]

    return Peer(call)


def nnmnkwii(inputs: Inputs) -> Peer:
    from nnmnkwii import autograd, paramgen

    windows = [(len(window) // 2, len(window) // 2, np.array(window)) for window in ops.DEFAULT_WINDOWS]
    means, variances = (value.detach().flatten(2) for value in inputs.values())
    if not inputs["means"].requires_grad:
        pairs = list(zip(means.numpy(), variances.numpy(), strict=True))
        return Peer(lambda: [[paramgen.mlpg(mean, variance, windows) for mean, variance in pairs]])
    mean, variance = means[0].float().requires_grad_(), variances[0].float()
    return Peer(
        lambda: jobs.with_gradients(autograd.mlpg(mean, variance, windows), mean),
        lambda result: [result[0][None], result[1].unflatten(1, (len(windows), -1))[None]],
        tolerance=1e-4,
        share=1 / len(means),
    )


def _all_pole(inputs: Inputs, run: Callable[[Tensor, Tensor], Tensor]) -> Peer:
    batch = len(inputs["x"])
    a, x = (value.detach().transpose(1, 2).flatten(0, 1).contiguous() for value in inputs.values())
    a, x = (-a).requires_grad_(), x.requires_grad_()
    return Peer(
        lambda: jobs.with_gradients(run(a, x), a, x),
        lambda result: [
            part.unflatten(0, (batch, -1)).transpose(1, 2) for part in (result[0], -result[1], result[2])
        ],
        tolerance=1e-4,
    )


def torchlpc(inputs: Inputs) -> Peer:
    from torchlpc import sample_wise_lpc

    return _all_pole(inputs, lambda a, x: sample_wise_lpc(x, a))


def philtorch_all_pole(inputs: Inputs) -> Peer:
    from philtorch.lpv import allpole

    return _all_pole(inputs, allpole)


def philtorch_kalman(inputs: Inputs) -> Peer:
    """It has no bias, so the part of the state that the bias drives is found first and taken out."""
    from philtorch.estimation import kalman_filter
    from philtorch.lpv import linear_recurrence

    *parameters, y = inputs.values()
    pole, drive, state_variance, noise_variance, loading = parameters

    def call() -> list[Tensor]:
        poles, drives = (part.transpose(1, 2).flatten(0, 1) for part in (pole, drive))
        driven = linear_recurrence(poles, y.new_zeros(()), drives).unflatten(0, (len(y), -1)).transpose(1, 2)
        first = (pole[:, 0].square() + state_variance[:, 0]).diag_embed()
        dynamics = (
            pole[:, 1:].diag_embed(),
            loading,
            state_variance[:, 1:].diag_embed(),
            noise_variance.diag(),
        )
        value = kalman_filter(
            y - driven @ loading.T, *dynamics, y.new_zeros(pole.shape[2]), first
        ).log_likelihood
        return jobs.with_gradients(value, *parameters) if value.requires_grad else [value]

    return Peer(call, is_slow=True)


def _track_model(inputs: Inputs) -> tuple[list[Tensor], Tensor]:
    """The transition, the loading and the two noise covariances; and the first frame's covariance."""
    transition, noise = inputs["transition"], inputs["state_variance"].diag()
    first = transition @ inputs["start"].diag() @ transition.T + noise
    return [transition, inputs["loading"], noise, inputs["noise_variance"].diag()], first


def torch_kf(inputs: Inputs, *, shared: bool) -> Peer:
    """With `shared`, all tracks have one covariance, and their means are the columns of one matrix."""
    from torch_kf import GaussianState, KalmanFilter

    (model, first), y = _track_model(inputs), inputs["y"]
    start = GaussianState(y.new_zeros(len(y), 4, 1), first.expand(len(y), 4, 4).contiguous())
    measures = y.transpose(0, 1)[..., None].contiguous()
    if shared:
        start, measures = GaussianState(y.new_zeros(4, len(y)), first), y.permute(1, 2, 0).contiguous()

    def answers(state: Any) -> list[Tensor]:
        variance = state.covariance.diagonal(0, -2, -1)
        if shared:
            return [state.mean.permute(2, 0, 1), variance[None]]
        return [state.mean[..., 0].transpose(0, 1), variance.transpose(0, 1)]

    return Peer(lambda: KalmanFilter(*model).filter(start, measures, return_all=True), answers)


def torch_kf_broadcast(inputs: Inputs) -> Peer:
    """One covariance, which broadcasts against a mean for each track."""
    from torch_kf import GaussianState, KalmanFilter

    (model, first), y = _track_model(inputs), inputs["y"]
    start, measures = (
        GaussianState(y.new_zeros(len(y), 4, 1), first),
        y.transpose(0, 1)[..., None].contiguous(),
    )
    return Peer(
        lambda: KalmanFilter(*model).filter(start, measures, return_all=True),
        lambda state: [state.mean[..., 0].transpose(0, 1), state.covariance.diagonal(0, -2, -1)[None]],
    )


def simdkalman(inputs: Inputs) -> Peer:
    from simdkalman import KalmanFilter

    (transition, loading, *noises), first = _track_model(inputs)
    model = KalmanFilter(transition.numpy(), noises[0].numpy(), loading.numpy(), noises[1].numpy())
    wanted = {"smoothed": False, "filtered": True, "observations": False}
    return Peer(
        lambda: model.compute(inputs["y"].numpy(), 0, initial_covariance=first.numpy(), **wanted),
        lambda result: [result.filtered.states.mean, result.filtered.states.cov.diagonal(0, 2, 3)],
    )


def _given_emissions(initial: np.ndarray, transitions: np.ndarray) -> Any:
    """An hmmlearn model that takes log densities for frames."""
    from hmmlearn.base import BaseHMM

    class GivenEmissions(BaseHMM):
        def _compute_log_likelihood(self, frames: np.ndarray) -> np.ndarray:
            return frames

    model = GivenEmissions(len(initial), implementation="scaling")
    model.startprob_, model.transmat_ = initial, transitions
    return model


def hmmlearn_chain(inputs: Inputs) -> Peer:
    # It has no exit from the last state, so a further state takes a further frame.
    table, stay = pad(inputs["emissions"], (0, 1, 0, 1), value=-1e4).numpy(), inputs["stay"].numpy()
    table[:, -1, -1] = 0
    model = _given_emissions(np.eye(len(stay) + 1)[0], np.diag([*stay, 1]) + np.diag(1 - stay, 1))
    return Peer(
        lambda: [model.score_samples(sequence) for sequence in table],
        lambda results: [[result[0] for result in results], [result[1][:-1, :-1] for result in results]],
    )


def hmmlearn_markov(inputs: Inputs) -> Peer:
    emissions, transitions = (value.numpy() for value in inputs.values())
    model = _given_emissions(np.full(len(transitions), 1 / len(transitions)), transitions)
    return Peer(
        lambda: [model.score_samples(sequence) for sequence in emissions],
        lambda results: list(zip(*results, strict=True)),
    )


def dynamax_markov(inputs: Inputs) -> Peer:
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax.hidden_markov_model import hmm_smoother

    emissions, transitions = (jax.numpy.asarray(value.numpy()) for value in inputs.values())
    initial = jax.numpy.full(len(transitions), 1 / len(transitions))
    compiled = jax.jit(jax.vmap(lambda sequence: hmm_smoother(initial, transitions, sequence)))
    return Peer(
        lambda: jax.block_until_ready(compiled(emissions)),
        lambda result: [result.marginal_loglik, result.smoothed_probs],
    )

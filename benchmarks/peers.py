"""The same jobs in other libraries. Inputs are put in each peer's own layout before the clock starts."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from benchmarks import jobs
from benchmarks.measure import Stopwatch, Table, figures, milliseconds
from ldmtorch import ops

Inputs = dict[str, Tensor]


class Peer(NamedTuple):
    """`call` is timed, `answers` converts its result, and `share` is the part of the batch it does."""

    call: Callable[[], Any]
    answers: Callable[[Any], Any] = list
    tolerance: float = 1e-6
    share: float = 1.0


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


def torchlpc(inputs: Inputs) -> Peer:
    from torchlpc import sample_wise_lpc

    batch = len(inputs["x"])
    a, x = (value.detach().transpose(1, 2).flatten(0, 1).contiguous() for value in inputs.values())
    a, x = (-a).requires_grad_(), x.requires_grad_()
    return Peer(
        lambda: jobs.with_gradients(sample_wise_lpc(x, a), a, x),
        lambda result: [
            part.unflatten(0, (batch, -1)).transpose(1, 2) for part in (result[0], -result[1], result[2])
        ],
        tolerance=1e-4,
    )


def hmmlearn(inputs: Inputs) -> Peer:
    from hmmlearn.base import BaseHMM

    class GivenEmissions(BaseHMM):
        def _compute_log_likelihood(self, frames: np.ndarray) -> np.ndarray:
            return frames

    # It has no exit from the last state, so a further state takes a further frame.
    table, stay = pad(inputs["emissions"], (0, 1, 0, 1), value=-1e4).numpy(), inputs["stay"].numpy()
    table[:, -1, -1] = 0
    model = GivenEmissions(len(stay) + 1, implementation="scaling")
    model.startprob_, model.transmat_ = np.eye(len(stay) + 1)[0], np.diag([*stay, 1]) + np.diag(1 - stay, 1)
    return Peer(
        lambda: [model.score_samples(sequence) for sequence in table],
        lambda results: [[result[0] for result in results], [result[1][:-1, :-1] for result in results]],
    )


def _statsmodels_methods(*methods: str, **options: Any) -> dict[str, Callable[[Inputs], Peer]]:
    return {f"statsmodels {method}": partial(statsmodels, method=method, **options) for method in methods}


# The job, the ratio aimed at, and the peers.
COMPARISONS = {
    "LDM log likelihood": (
        partial(jobs.ldm, task="likelihood"),
        40,
        _statsmodels_methods("conventional", "univariate", "collapsed") | {"dynamax": dynamax},
    ),
    "the same with gradients": (partial(jobs.ldm, task="gradient"), 60, {"pyro": pyro}),
    "LDM smoothing": (
        partial(jobs.ldm, task="smooth"),
        25,
        {"dynamax": partial(dynamax, smooth=True)} | _statsmodels_methods("collapsed", smooth=True),
    ),
    "LDM log likelihood, critically damped": (
        partial(jobs.ldm, task="likelihood", order=2),
        40,
        _statsmodels_methods("conventional", "univariate", order=2),
    ),
    "MLPG": (partial(jobs.mlpg, gradient=False), 10, {"nnmnkwii": nnmnkwii}),
    "MLPG with gradients": (partial(jobs.mlpg, gradient=True), 1000, {"nnmnkwii": nnmnkwii}),
    "AR(2) recursion with gradients": (jobs.recursion, 5, {"torchlpc": torchlpc}),
    "HMM forward-backward, 200 states": (jobs.hmm, 10, {"hmmlearn": hmmlearn}),
}


def time_peer(
    name: str, build: Callable[[Inputs], Peer], job: jobs.Job, stopwatch: Stopwatch
) -> float | None:
    """The peer's time for the whole batch, once its answers agree. None if it is not installed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            peer = build(job.inputs)
        except ImportError:
            return None
        for ours, theirs in zip(job.call(), peer.answers(peer.call()), strict=True):
            ours = ours[: round(len(ours) * peer.share)].numpy()
            error = np.abs(ours - np.asarray(theirs)).max() / np.abs(ours).max()
            if not error < peer.tolerance:
                raise SystemExit(f"{name} disagrees with ldmtorch by {error:.1e} of the largest value")
        return stopwatch.best(peer.call) / peer.share


def compare(stopwatch: Stopwatch) -> Table:
    table = Table(["job", "ldmtorch", "peer", "its time", "ratio", "aim"])
    for title, (build_job, aim, peers) in COMPARISONS.items():
        job = build_job(jobs.Shape())
        ours = stopwatch.best(job.call, budget=1.0)
        lead = [title, milliseconds(ours)]
        for name, build in peers.items():
            theirs = time_peer(name, build, job, stopwatch)
            result = (
                ["absent", ""] if theirs is None else [milliseconds(theirs), f"{figures(theirs / ours)}x"]
            )
            table.rows.append([*lead, name, *result, f"{aim}x" if lead[0] else ""])
            lead = ["", ""]
    return table


def compare_plain_torch(stopwatch: Stopwatch) -> Table:
    table = Table(["job", "plain-torch path", "pyro", "ratio"])
    for title, task in {"LDM log likelihood": "likelihood", "the same with gradients": "gradient"}.items():
        job = jobs.ldm(jobs.Shape(), task=task)
        with ops.plain_torch():
            ours, theirs = stopwatch.best(job.call), time_peer("pyro", pyro, job, stopwatch)
        result = ["absent", ""] if theirs is None else [milliseconds(theirs), f"{figures(theirs / ours)}x"]
        table.rows.append([title, milliseconds(ours), *result])
    return table

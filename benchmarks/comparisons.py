"""Each job beside the fastest library that can do it."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks import jobs, peers
from benchmarks.measure import ONE_THREAD, TWO_THREADS, Selection, figures, keep_freed_memory, milliseconds
from benchmarks.peers import Inputs, Peer
from ldmtorch import ops
from ldmtorch._tables import Table

Builders = dict[str, Callable[[Inputs], Peer]]


class Comparison(NamedTuple):
    job: Callable[[jobs.Shape], jobs.Job]
    peers: Builders
    shapes: tuple[jobs.Shape, ...] = (jobs.USUAL, jobs.ODD)


def _statsmodels(*methods: str, **options: Any) -> Builders:
    return {f"statsmodels {name}": partial(peers.statsmodels, method=name, **options) for name in methods}


_PYRO: Builders = {"pyro": peers.pyro}
COMPARISONS = {
    "LDM log likelihood": Comparison(
        partial(jobs.ldm, task="likelihood"),
        _statsmodels("conventional", "univariate", "collapsed") | {"dynamax": peers.dynamax} | _PYRO,
    ),
    "LDM log likelihood with gradients": Comparison(
        partial(jobs.ldm, task="gradient"), _PYRO | {"philtorch": peers.philtorch_kalman}
    ),
    "LDM smoothing": Comparison(
        partial(jobs.ldm, task="smooth"),
        {"dynamax": partial(peers.dynamax, smooth=True)} | _statsmodels("collapsed", smooth=True),
    ),
    "LDM smoothing with gradients": Comparison(
        partial(jobs.ldm, task="smooth gradient"), {"dynamax": peers.dynamax_smoother_gradient}, (jobs.ODD,)
    ),
    "damped LDM log likelihood": Comparison(
        partial(jobs.ldm, task="likelihood", order=2), _statsmodels("conventional", "univariate", order=2)
    ),
    **{
        f"trend and season, {shape.channels} states: {title}": Comparison(
            partial(jobs.series, task=task),
            {"statsmodels": partial(peers.statsmodels_series, task=task)},
            (shape,),
        )
        for shape in (jobs.WEEKLY, jobs.DAILY)
        for task, title in {"likelihood": "likelihood", "smooth": "smoothing", "gradient": "score"}.items()
    },
    "filtering tracks": Comparison(
        jobs.tracks,
        {
            "torch-kf": partial(peers.torch_kf, shared=False),
            "torch-kf with one covariance": peers.torch_kf_broadcast,
            "torch-kf with tracks as columns": partial(peers.torch_kf, shared=True),
            "simdkalman": peers.simdkalman,
        },
        (jobs.TRACKS,),
    ),
    "MLPG": Comparison(partial(jobs.mlpg, gradient=False), {"nnmnkwii": peers.nnmnkwii}),
    "MLPG as Trajectory.mean": Comparison(
        partial(jobs.mlpg, gradient=False, checked=True), {"nnmnkwii": peers.nnmnkwii}, (jobs.ODD,)
    ),
    "MLPG with gradients": Comparison(partial(jobs.mlpg, gradient=True), {"nnmnkwii": peers.nnmnkwii}),
    "AR(2) mean with gradients": Comparison(
        jobs.recursion, {"torchlpc": peers.torchlpc, "philtorch": peers.philtorch_all_pole}
    ),
    "left-to-right HMM, 200 states": Comparison(jobs.hmm, {"hmmlearn": peers.hmmlearn_chain}),
    "HMM with any transitions, 16 states": Comparison(
        jobs.markov, {"hmmlearn": peers.hmmlearn_markov, "dynamax": peers.dynamax_markov}
    ),
}


def _time_peer(name: str, peer: Peer, job: jobs.Job) -> float:
    """The peer's time on one thread for the whole batch, once its answers agree with ours."""
    with ONE_THREAD.limiting_threads():
        start, result = ONE_THREAD.now(), peer.call()
        first = ONE_THREAD.now() - start
    for ours, theirs in zip(job.call(), peer.answers(result), strict=True):
        ours = ours[: round(len(ours) * peer.share)].numpy()
        error = np.abs(ours - np.asarray(theirs)).max() / np.abs(ours).max()
        if not error < peer.tolerance:
            raise SystemExit(f"{name} disagrees with ldmtorch by {error:.1e} of the largest value")
    return (first if peer.is_slow else ONE_THREAD.best(peer.call, budget=0.3)) / peer.share


def _cells(job: jobs.Job, builders: Builders, selection: Selection) -> list[str]:
    """Our time, the fastest peer with its ratio on each number of threads, and the other peers."""
    ours, present, theirs = ONE_THREAD.best(job.call), {}, {}
    for name in filter(selection.has_peer, builders):
        try:
            present[name] = builders[name](job.inputs)
        except ImportError:
            print(f"{name} is not installed")
            continue
        theirs[name] = _time_peer(name, present[name], job)
        ours = min(ours, ONE_THREAD.best(job.call, budget=0.1))
    if not present:
        return [milliseconds(ours)]
    fastest, *others = sorted(theirs, key=theirs.__getitem__)
    on_two = ""
    if selection.two_threads:
        # A second thread can at most halve a time.
        contenders = [name for name in theirs if theirs[name] <= 2 * theirs[fastest]]
        times = {name: TWO_THREADS.best(present[name].call, 0.3) / present[name].share for name in contenders}
        winner = min(times, key=times.__getitem__)
        on_two = f"{figures(times[winner] / TWO_THREADS.best(job.call))}x"
        on_two += f" ({winner})" if winner != fastest else ""
    rest = ", ".join(f"{name} {figures(theirs[name] / ours)}x" for name in others)
    return [milliseconds(ours), fastest, f"{figures(theirs[fastest] / ours)}x", on_two, rest]


def _compare(comparisons: dict[str, Comparison], selection: Selection, path: Any = nullcontext) -> Table:
    keep_freed_memory()
    table = Table(["job", "shape", "ldmtorch", "fastest peer", "1 thread", "2 threads", "other peers"])
    for title, comparison in comparisons.items():
        for shape in comparison.shapes:
            if selection.has_row(f"{title} {shape}"):
                with warnings.catch_warnings(action="ignore"), path():
                    cells = _cells(comparison.job(shape), comparison.peers, selection)
                name = title if shape == comparison.shapes[-1] else f"{title}, even sizes"
                table.rows.append([name, str(shape), *cells])
    return table


def against_peers(selection: Selection) -> Table:
    return _compare(COMPARISONS, selection)


def plain_torch_against_peers(selection: Selection) -> Table:
    """The scans beside pyro's, which are also written in plain torch."""
    titles = "LDM log likelihood", "LDM log likelihood with gradients"
    chosen = {title: Comparison(COMPARISONS[title].job, _PYRO, (jobs.USUAL,)) for title in titles}
    return _compare(chosen, selection, ops.plain_torch)

"""Table II and the three sweeps of Shannon, Zen and Byrne (2013). Run it again to resume."""

import argparse
import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch

from ldmtorch._tables import Table, write_tables
from ldmtorch.models import Script
from ldmtorch.speech import Corpus, mel_cepstral_distortion
from ldmtorch.training import fit

# Spectral leaves, test log probability in nats a frame, and MCD in dB.
PUBLISHED = {
    "S": (812, 29.3, 5.6),
    "SB": (812, 46.9, 5.6),
    "T": (812, 47.6, 5.5),
    "A": (771, 47.9, 5.9),
    "AM": (2879, 47.6, 5.6),
}
AUTOREGRESSIVE = {"A": {"depth": 3, "states": 5, "mdl": 0.3}, "AM": {"depth": 2, "states": 5, "mdl": 0.18}}
SWEEPS = {"depth": [0, 1, 2, 3, 4], "states": [3, 5, 7], "mdl": [0.18, 0.3, 0.6]}
TITLES = {"depth": "depth", "states": "states in a phone", "mdl": "MDL factor"}
# The paper re-estimates whole utterances, so phone boundaries may move.
SLACK = 2
# Unstable states are left unrepaired. An utterance has diverged when its MCD is this many times the median.
DIVERGED = 2


def autoregressive(depth, states, mdl):
    """The paper's settings: multi-space F0, no repair of unstable states, and at depth 0 plain MDL."""
    mdl = mdl if depth else 1.0
    settings = {
        "spectrum": {"layer": "ARHMM", "options": {"order": depth}, "mdl_factor": mdl},
        "pitch": {"layer": "TrajectoryHMM", "options": {"variance_floor": 0.01}, "multi_space": True},
        "pitch.mdl_factor": 1.0,
        "pitch.min_contexts": 1,
        "aperiodicity": {"layer": "ARHMM", "options": {"order": 3}, "mdl_factor": 0.3},
        "num_states": states,
        "stabilize": False,
    }
    return f"depth{depth}_states{states}_mdl{mdl}", "arhmm", settings


def train(corpus, folder, utterances, name, config, settings):
    overrides = {f"model.init_args.{key}": value for key, value in {**settings, "slack": SLACK}.items()}
    overrides["data.max_utterances"] = utterances
    # The paper has no use for a validation set.
    overrides["trainer.limit_val_batches"] = 0
    return fit(config, corpus.root, folder / name, overrides=overrides, resume=True).voice()


@torch.no_grad()
def evaluate(corpus, voice, aligner=None):
    """Spectral leaves, log probability of the mel-cepstra given the median alignment, DTW distortion, and
    the utterances that the distortion leaves out because they diverged."""
    model, size = voice.model, corpus.settings.num_mcep
    mean, std = model.feature_mean[:size], model.feature_std[:size]
    log_probability, distortions, frames = 0, [], []
    for name in corpus.splits["test"]:
        utterance = corpus[name]
        natural, script = utterance.features.mcep, Script.of(utterance)
        (durations,) = (aligner or voice).model.align([utterance], slack=SLACK)
        spectrum = model.predict(script, durations).streams[0]
        scaled = (torch.tensor(natural) - mean) / std
        log_probability += float(spectrum.log_prob(scaled[None]) - len(natural) * std.log().sum())
        predicted = model.predict_durations(script).round().clamp(min=1).long()
        generated = voice.mean_features(model.predict(script, predicted)).mcep
        distortions.append(mel_cepstral_distortion(natural, generated, formula="dtw"))
        frames.append(len(natural))
    kept = np.less(distortions, DIVERGED * np.median(distortions))
    distortion = float(np.average(distortions, weights=kept * frames))
    return model.num_leaves["spectrum"], log_probability / sum(frames), distortion, int((~kept).sum())


def table(corpus, out, utterances):
    standard = train(corpus, out, utterances, "standard", "hmm", {})
    trajectory = train(corpus, out, utterances, "trajectory", "trajectory_hmm", {})
    rows = {"S": evaluate(corpus, standard)}
    standard.model.streams["spectrum"].layer.variance_boost = 3.0
    rows["SB"] = evaluate(corpus, standard)
    rows["T"] = evaluate(corpus, trajectory, aligner=standard)
    for system, structure in AUTOREGRESSIVE.items():
        rows[system] = evaluate(corpus, train(corpus, out, utterances, *autoregressive(**structure)))
    results = Table(
        ["system", "leaves", "paper", "log probability (nats)", "paper", "MCD (dB)", "paper", "diverged"]
    )
    for system, (leaves, log_probability, mcd, diverged) in rows.items():
        paper = [str(figure) for figure in PUBLISHED[system]]
        results.rows.append(
            [system, str(leaves), paper[0], log_probability, paper[1], mcd, paper[2], diverged]
        )
    return results


def sweep(corpus, out, utterances, values):
    """For each swept setting and system, rows of (value, leaves, log probability, MCD, diverged)."""
    scores, curves = {}, {}
    for setting, steps in values.items():
        for system, structure in AUTOREGRESSIVE.items():
            for value in steps:
                name, *rest = autoregressive(**{**structure, setting: value})
                if name not in scores:
                    scores[name] = evaluate(corpus, train(corpus, out, utterances, name, *rest))
                curves.setdefault(setting, {}).setdefault(system, []).append([value, *scores[name]])
    return curves


def plot(curves, path):
    figure, axes = plt.subplots(
        2, len(curves), figsize=(3.6 * len(curves), 5.4), sharex="col", squeeze=False, layout="constrained"
    )
    for (top, bottom), (setting, systems) in zip(axes.T, curves.items(), strict=True):
        for (system, rows), marker in zip(systems.items(), "os", strict=True):
            values, _, log_probability, mcd, _ = np.array(rows).T
            top.plot(values, log_probability, marker=marker, label=f"system {system}")
            bottom.plot(values, mcd, marker=marker)
        if setting == "mdl":
            bottom.set_xscale("log")
            bottom.minorticks_off()
        bottom.set_xticks(values, [f"{value:g}" for value in values])
        bottom.set_xlabel(TITLES[setting])
    for panel in axes.flat:
        panel.grid(alpha=0.3)
    axes[0, 0].set_ylabel("test log probability (nats a frame)")
    axes[1, 0].set_ylabel("DTW mel-cepstral distortion (dB)")
    axes[0, 0].legend()
    figure.savefig(path, dpi=90)
    plt.close(figure)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", help="a prepared corpus")
    parser.add_argument("out", type=Path, help="the folder for runs and results")
    parser.add_argument("--only", choices=["table", "sweeps"])
    parser.add_argument("--utterances", type=int, help="train on the first so many (default: all)")
    parser.add_argument("--sweep-utterances", type=int, help="the same, for the sweeps alone")
    for setting, values in SWEEPS.items():
        text = f"{TITLES[setting]}: the values to sweep (default: %(default)s)"
        parser.add_argument(f"--{setting}", type=type(values[0]), nargs="*", default=values, help=text)
    args = parser.parse_args(arguments)
    corpus = Corpus(args.corpus)
    if not corpus.splits["test"]:
        parser.error(f"{args.corpus} has no test utterances")
    if args.only != "sweeps":
        results = table(corpus, args.out / f"runs_{args.utterances or 'all'}", args.utterances)
        print(write_tables(args.out / "table", [results]))
    values = {setting: getattr(args, setting) for setting in SWEEPS if getattr(args, setting)}
    if args.only != "table" and values:
        utterances = args.sweep_utterances or args.utterances
        curves = sweep(corpus, args.out / f"runs_{utterances or 'all'}", utterances, values)
        (args.out / "sweeps.json").write_text(json.dumps(curves, indent=1))
        plot(curves, args.out / "sweeps.png")


if __name__ == "__main__":
    main()

"""Tables 4.1 to 4.5 of Singh (2017). Run it again to resume."""

import argparse
import dataclasses
import json
from pathlib import Path

import numpy as np
import torch

from ldmtorch._tables import Code, Table, write_tables
from ldmtorch.models import ClusteredModel, Script
from ldmtorch.speech import Corpus, mel_cepstral_distortion, pool_scores, score, vocode
from ldmtorch.training import fit

MANY, SOME, FEW = 0.3, 0.45, 0.7  # MDL factors
TREES = {"per_phone": True, "criterion": "autoregressive", "criterion_order": 2, "min_occupancy": 50}
IDENTITY = {"state_variance": 1, "initial_variance": 1}
DYNAMICS = {
    "diagonal": {"order": 2, "transition": "diagonal"},
    "full": {"order": 2, "transition": "full"},
    "first_order": {"order": 1, "transition": "full"},
}


def classical(config, spectrum, **settings):
    settings = {
        "spectrum": {**TREES, "mdl_factor": MANY, **spectrum},
        "pitch.per_phone": True,
        "aperiodicity.per_phone": True,
        "num_states": 3,
        "segmentation": "equal",
        **settings,
    }
    overrides = {f"model.init_args.{key}": value for key, value in settings.items()}
    return config, {**overrides, "trainer.limit_val_batches": 0}


def ldm(dynamics="diagonal", tied=False, trees=(), changes=(), **settings):
    options = {
        **DYNAMICS[dynamics],
        "latent_features": 10,
        "restart": True,
        "variance_floor": 0.01,
        "tied": ["loading"] if tied else [],
        "fixed": IDENTITY,
        **dict(changes),
    }
    return classical("ldm_diagonal", {"layer": "LDM", "options": options, **dict(trees)}, **settings)


def arhmm(**options):
    return classical("arhmm", {"layer": "ARHMM", "options": {"order": 2, **options}}, iterations=[1, 1])


def network(config, **settings):
    settings["layer"] = {"class_path": "ldmtorch.nn.Regression", "init_args": {"deltas": False}}
    return config, {f"model.init_args.{key}": value for key, value in settings.items()}


def feed_forward(layers, units):
    return network("merlin_ff", **{"frame_network.init_args.hidden_features": [units] * layers})


SYSTEMS = {
    **{dynamics: ldm(dynamics) for dynamics in DYNAMICS},
    **{f"{dynamics}_ldm_trees": ldm(dynamics, trees={"criterion": "ldm"}) for dynamics in DYNAMICS},
    "arhmm": arhmm(),
    "arhmm_restarting": arhmm(restart=True),
    "tied": ldm(tied=True),
    "some_leaves": ldm(trees={"mdl_factor": SOME}),
    "few_leaves": ldm(trees={"mdl_factor": FEW}),
    "few_leaves_tied": ldm(tied=True, trees={"mdl_factor": FEW}),
    "hmm_segments": ldm(segmentation="hmm"),
    "switching_segments": ldm(resegmentations=2, duration_weight=0.0),
    **{f"ff_{n}x{m}": feed_forward(n, m) for n, m in [(2, 512), (3, 512), (4, 512), (6, 512), (4, 1024)]},
    "lstm": network("merlin_lstm"),
    # Not in the thesis. Each changes one thing in a system above, to explain a result.
    "no_dynamics": arhmm(order=0),
    "estimated_variances": ldm(changes={"fixed": {}}),
    "smaller_ldm_trees": ldm(trees={"criterion": "ldm", "mdl_factor": 2 * MANY}),
    "longer_shortlist": ldm(trees={"criterion": "ldm", "mdl_factor": 2 * MANY, "shortlist": 12}),
    "more_leaves": ldm(trees={"mdl_factor": 0.2}),
    "tied_switching": ldm(tied=True, resegmentations=2, duration_weight=0.0),
}

# Each row: our system, its description, and the thesis's parameters, MCD and PESQ.
TABLES = {
    "4.1 Acoustic models": [
        ("diagonal", "second-order LDM, diagonal", 2_804_230, 4.06, 2.62),
        ("full", "second-order LDM, full", 3_756_610, 4.06, 2.61),
        ("first_order", "first-order LDM", 3_174_600, 4.08, 2.61),
        ("arhmm_restarting", "autoregressive HMM that restarts", 1_058_200, 4.43, 2.53),
        ("arhmm", "autoregressive HMM that runs on", None, None, None),
        ("ff_4x1024", "feed-forward 4x1024", 3_819_560, 3.71, 2.68),
        ("ff_6x512", "feed-forward 6x512", 1_648_680, 3.71, 2.69),
        ("lstm", "LSTM", 4_070_440, 3.62, 2.73),
    ],
    "4.2 Fewer parameters": [
        ("diagonal", "many leaves (thesis: 5291)", 2_804_230, 4.06, 2.62),
        ("tied", "many leaves, tied loading", 688_230, 4.08, 2.60),
        ("some_leaves", "some leaves (1937)", 1_026_610, 4.14, 2.59),
        ("few_leaves", "few leaves (1264)", 669_920, 4.21, 2.57),
        ("few_leaves_tied", "few leaves, tied loading", 164_720, 4.34, 2.50),
        ("ff_6x512", "feed-forward 6x512", 1_648_680, 3.71, 2.69),
        ("ff_4x512", "feed-forward 4x512", 1_123_368, 3.76, 2.68),
        ("ff_2x512", "feed-forward 2x512", 598_056, 3.94, 2.59),
    ],
    "4.3 Trees split by LDM likelihood": [
        ("diagonal_ldm_trees", "second-order LDM, diagonal", 3_758_760, 3.96, 2.66),
        ("full_ldm_trees", "second-order LDM, full", 5_035_320, 3.94, 2.68),
        ("first_order_ldm_trees", "first-order LDM", 4_255_200, 3.96, 2.66),
    ],
    "4.4 Segmentation": [
        ("diagonal", "equal thirds", 2_804_230, 4.06, 2.62),
        ("hmm_segments", "three-state HMM", None, 3.94, 2.66),
        ("switching_segments", "switching LDM", None, 4.04, 2.63),
    ],
    "4.5 With generated F0 and aperiodicity": [
        ("diagonal", "second-order LDM, diagonal", None, 4.06, 2.24),
        ("full", "second-order LDM, full", None, 4.06, 2.24),
        ("first_order", "first-order LDM", None, 4.08, 2.25),
        ("arhmm_restarting", "autoregressive HMM that restarts", None, 4.43, 2.18),
        ("arhmm", "autoregressive HMM that runs on", None, None, None),
        ("ff_6x512", "feed-forward 6x512", None, 3.70, 2.42),
        ("ff_4x512", "feed-forward 4x512", None, 3.76, 2.39),
        ("ff_3x512", "feed-forward 3x512", None, 3.81, 2.36),
        ("ff_2x512", "feed-forward 2x512", None, 3.93, 2.35),
    ],
}
MAIN, COMPLETE = "4.1 Acoustic models", "4.5 With generated F0 and aperiodicity"
TRAINING_SAMPLE = 50  # utterances on which the training set's MCD is measured
SMOOTHING = 5  # frames of the moving average that hides the jumps between sub-phones


def frame_cost(model):
    """The float32 bytes that one frame of mel-cepstra reads, and its multiply-adds.

    A tree's leaf reads its own parameters and the last frames of its state. A network reads all its weights.
    """
    if isinstance(model, ClusteredModel):
        values = model.streams["spectrum"].layer.values(torch.zeros(1, 1, dtype=torch.long))
        sizes = {name: value.numel() for name, value in values.items()}
        products = sizes["coefficients"] + sizes.get("loading", 0)
        state = sizes["bias"] * values["coefficients"].shape[-1]
        return 4 * (products + sizes["bias"] + sizes.get("offset", 0) + state), products
    parameters = [*model.networks.parameters(), *model.layers[0].parameters()]
    return 4 * sum(p.numel() for p in parameters), sum(p.numel() for p in parameters if p.ndim > 1)


def generate(voice, utterance):
    """The mean, with natural durations."""
    durations = voice.model.natural_durations(utterance)
    return voice.mean_features(voice.model.predict(Script.of(utterance), durations))


def distortion(utterance, mcep):
    frames = utterance.labels.speech_frames
    return mel_cepstral_distortion(utterance.features.mcep[frames], mcep[frames], formula="singh")


def smoothed(mcep):
    padded = np.pad(mcep, [(SMOOTHING // 2, SMOOTHING // 2), (0, 0)], mode="edge")
    return np.lib.stride_tricks.sliding_window_view(padded, SMOOTHING, axis=0).mean(-1)


def raw_pesq(corpus, utterances, versions):
    scores = []
    for utterance, features in zip(utterances, versions, strict=True):
        audio, wave = corpus.audio(utterance.name), vocode(features, corpus.settings)
        frames = utterance.labels.speech_frames
        scores.append(score(utterance.features, features, audio, wave, corpus.settings, frames))
    return pool_scores(scores)["pesq_raw"]


@torch.no_grad()
def evaluate(corpus, voice, pesq_utterances, complete):
    """Singh's MCD and raw PESQ with natural durations; if `complete`, PESQ with generated F0 as well."""
    test = [corpus[name] for name in corpus.splits["test"]]
    train = [corpus[name] for name in corpus.splits["train"][:TRAINING_SAMPLE]]
    generated = [generate(voice, utterance) for utterance in test]
    pairs = list(zip(test, generated, strict=True))
    sources = {"natural": [dataclasses.replace(u.features, mcep=features.mcep) for u, features in pairs]}
    if complete:
        sources["generated"] = generated
    model, heard = voice.model, slice(pesq_utterances)
    clustered = isinstance(model, ClusteredModel)
    frame_bytes, frame_multiply_adds = frame_cost(model)
    return {
        "leaves": model.num_leaves["spectrum"] if clustered else None,
        "parameters": (model.streams["spectrum"].layer if clustered else model).num_parameters(),
        "bytes": frame_bytes,
        "multiply_adds": frame_multiply_adds,
        "mcd": float(np.mean([distortion(u, features.mcep) for u, features in pairs])),
        "smoothed_mcd": float(np.mean([distortion(u, smoothed(features.mcep)) for u, features in pairs])),
        "training_mcd": float(np.mean([distortion(u, generate(voice, u).mcep) for u in train])),
        "pesq": {source: raw_pesq(corpus, test[heard], each[heard]) for source, each in sources.items()},
        "pesq_utterances": pesq_utterances,
    }


def thesis_table(title, results):
    rows = []
    for system, description, parameters, mcd, pesq in TABLES[title]:
        ours = results.get(system, {})
        row = {"system": description + ("" if ours else " (not run)")}
        if title != COMPLETE:
            row |= {"leaves": ours.get("leaves"), "parameters": ours.get("parameters")}
            row |= {"thesis's parameters": parameters, "MCD (dB)": ours.get("mcd"), "thesis's MCD": mcd}
        row["raw PESQ"] = ours.get("pesq", {}).get("generated" if title == COMPLETE else "natural")
        row["thesis's PESQ"] = pesq
        if title == MAIN:
            row |= {"bytes a frame": ours.get("bytes"), "multiply-adds a frame": ours.get("multiply_adds")}
        rows.append(row)
    return Table(list(rows[0]), [list(row.values()) for row in rows], f"Table {title}")


def causes_table(results):
    """What tells overfitting, and the jumps at restarts, from other causes."""
    columns = {
        "leaves": "leaves",
        "mcd": "test MCD (dB)",
        "smoothed_mcd": f"smoothed over {SMOOTHING} frames",
        "training_mcd": "on training utterances",
    }
    rows = [[Code(system), *map(results[system].get, columns)] for system in SYSTEMS if system in results]
    return Table(["system", *columns.values()], rows, "Looking for causes")


def tables(results):
    return [*(thesis_table(title, results) for title in TABLES), causes_table(results)]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", help="a prepared corpus")
    parser.add_argument("out", type=Path, help="the folder for runs and results")
    parser.add_argument(
        "--systems",
        nargs="+",
        choices=SYSTEMS,
        default=list(SYSTEMS),
        metavar="NAME",
        help=f"of {', '.join(SYSTEMS)} (default: all)",
    )
    parser.add_argument("--no-networks", action="store_true", help="leave out the systems that train slowest")
    parser.add_argument("--utterances", type=int, help="train on the first so many (default: all)")
    parser.add_argument("--pesq-utterances", type=int, help="test utterances for PESQ (default: all)")
    args = parser.parse_args(arguments)
    corpus = Corpus(args.corpus)
    if not corpus.splits["test"]:
        parser.error(f"{args.corpus} has no test utterances")
    stored = args.out / "results.json"
    results = json.loads(stored.read_text()) if stored.is_file() else {}
    complete = {row[0] for row in TABLES[COMPLETE]}
    for system in args.systems:
        config, overrides = SYSTEMS[system]
        if args.no_networks and config.startswith("merlin"):
            continue
        overrides = {**overrides, "data.max_utterances": args.utterances}
        run = fit(config, corpus.root, args.out / system, overrides=overrides, resume=True)
        if (
            "bytes" not in results.get(system, {})
            or results[system]["pesq_utterances"] != args.pesq_utterances
        ):
            results[system] = evaluate(corpus, run.voice(), args.pesq_utterances, system in complete)
            partial = stored.with_suffix(".partial")
            partial.write_text(json.dumps(results, indent=1))
            partial.replace(stored)
    print(write_tables(args.out / "tables", tables(results)))


if __name__ == "__main__":
    main()

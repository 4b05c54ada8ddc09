"""Tables 4.1 to 4.5 of Singh (2017). Run it again to resume."""

import argparse
import dataclasses
import json
from pathlib import Path

import numpy as np
import torch

from ldmtorch.models import ClusteredModel, Script
from ldmtorch.speech import Corpus, mel_cepstral_distortion, pool_scores, score, vocode
from ldmtorch.training import fit

MANY, SOME, FEW = 0.3, 0.45, 0.7  # MDL factors
TREES = {"per_phone": True, "criterion": "autoregressive", "criterion_order": 2, "min_occupancy": 50}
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


def ldm(dynamics="diagonal", tied=False, trees=(), **settings):
    options = {**DYNAMICS[dynamics], "latent_features": 10, "restart": True, "variance_floor": 0.01}
    options["tied"] = ["loading"] if tied else []
    return classical("ldm_diagonal", {"layer": "LDM", "options": options, **dict(trees)}, **settings)


def feed_forward(layers, units):
    return "merlin_ff", {"model.init_args.frame_network.init_args.hidden_features": [units] * layers}


SYSTEMS = {
    **{dynamics: ldm(dynamics) for dynamics in DYNAMICS},
    **{f"{dynamics}_ldm_trees": ldm(dynamics, trees={"criterion": "ldm"}) for dynamics in DYNAMICS},
    "arhmm": classical("arhmm", {"layer": "ARHMM", "options": {"order": 2}}, iterations=[1, 1]),
    "tied": ldm(tied=True),
    "some_leaves": ldm(trees={"mdl_factor": SOME}),
    "few_leaves": ldm(trees={"mdl_factor": FEW}),
    "few_leaves_tied": ldm(tied=True, trees={"mdl_factor": FEW}),
    "hmm_segments": ldm(segmentation="hmm"),
    "switching_segments": ldm(resegmentations=2, duration_weight=0.0),
    **{f"ff_{n}x{m}": feed_forward(n, m) for n, m in [(2, 512), (3, 512), (4, 512), (6, 512), (4, 1024)]},
    "lstm": ("merlin_lstm", {}),
}

# Each row: our system, its description, and the thesis's parameters, MCD and PESQ.
TABLES = {
    "4.1 Acoustic models": [
        ("diagonal", "second-order LDM, diagonal", 2_804_230, 4.06, 2.62),
        ("full", "second-order LDM, full", 3_756_610, 4.06, 2.61),
        ("first_order", "first-order LDM", 3_174_600, 4.08, 2.61),
        ("arhmm", "autoregressive HMM", 1_058_200, 4.43, 2.53),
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
        ("arhmm", "autoregressive HMM", None, 4.43, 2.18),
        ("ff_6x512", "feed-forward 6x512", None, 3.70, 2.42),
        ("ff_4x512", "feed-forward 4x512", None, 3.76, 2.39),
        ("ff_3x512", "feed-forward 3x512", None, 3.81, 2.36),
        ("ff_2x512", "feed-forward 2x512", None, 3.93, 2.35),
    ],
}
COMPLETE = "4.5 With generated F0 and aperiodicity"


@torch.no_grad()
def evaluate(corpus, voice, pesq_utterances, complete):
    """Singh's MCD and raw PESQ with natural durations; if `complete`, PESQ with generated F0 as well."""
    model, distortions, scores = voice.model, [], {"natural": [], "generated": []}
    for count, name in enumerate(corpus.splits["test"]):
        utterance = corpus[name]
        natural, frames = utterance.features, utterance.labels.speech_frames
        generated = voice.mean_features(
            model.predict(Script.of(utterance), model.natural_durations(utterance))
        )
        distortions.append(
            mel_cepstral_distortion(natural.mcep[frames], generated.mcep[frames], formula="singh")
        )
        if pesq_utterances is None or count < pesq_utterances:
            versions = {"natural": dataclasses.replace(natural, mcep=generated.mcep), "generated": generated}
            for source in ("natural", "generated") if complete else ("natural",):
                features, settings = versions[source], corpus.settings
                wave = vocode(features, settings)
                scores[source].append(score(natural, features, corpus.audio(name), wave, settings, frames))
    clustered = isinstance(model, ClusteredModel)
    return {
        "leaves": model.num_leaves["spectrum"] if clustered else None,
        "parameters": (model.streams["spectrum"].layer if clustered else model).num_parameters(),
        "mcd": float(np.mean(distortions)),
        "pesq": {source: pool_scores(own)["pesq_raw"] for source, own in scores.items() if own},
        "pesq_utterances": pesq_utterances,
    }


def tables(results):
    def cell(value):
        return "" if value is None else f"{value:,}" if isinstance(value, int) else f"{value:.2f}"

    lines = []
    for title, rows in TABLES.items():
        lines += [
            f"### Table {title}\n",
            "| system | leaves | parameters | thesis | MCD (dB) | thesis | raw PESQ | thesis |",
            "|---|---|---|---|---|---|---|---|",
        ]
        for system, description, parameters, mcd, pesq in rows:
            ours = results.get(system, {})
            our_pesq = ours.get("pesq", {}).get("generated" if title == COMPLETE else "natural")
            values = [
                ours.get("leaves"),
                ours.get("parameters"),
                parameters,
                ours.get("mcd"),
                mcd,
                our_pesq,
                pesq,
            ]
            lines.append(f"| {description}{'' if ours else ' (not run)'} | {' | '.join(map(cell, values))} |")
        lines.append("")
    return "\n".join(lines)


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
        if system not in results or results[system]["pesq_utterances"] != args.pesq_utterances:
            results[system] = evaluate(corpus, run.voice(), args.pesq_utterances, system in complete)
            partial = stored.with_suffix(".partial")
            partial.write_text(json.dumps(results, indent=1))
            partial.replace(stored)
    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / "tables.md").write_text(tables(results))
    print(tables(results))


if __name__ == "__main__":
    main()

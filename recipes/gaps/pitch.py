"""Score F0 under two runs with the same networks, one of which gives it a `Structural` layer."""

import argparse
import runpy
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

from ldmtorch._tables import Table, write_tables
from ldmtorch.errors import InputError

GAPS = runpy.run_path(str(Path(__file__).with_name("run.py")))
GAPS_MS = (50, 100, 200, 400)
METHODS = ("the LDM alone", "the LDM and the slow channel", "Structural")


def scores(system, dist, utterance) -> dict:
    """Sums of frames, of errors and of values inside the 90% interval. Log F0 is column 0 of `dist`."""
    model, column = system.voice.model, system.voice.settings.num_mcep
    centre, scale = model.feature_mean[column].item(), model.feature_std[column].item()
    values = utterance.features.log_f0[:, None]
    y = torch.as_tensor((values - centre) / scale).expand(1, *dist.event_shape)
    is_pitch = (torch.arange(y.shape[2]) == 0).expand(y.shape)
    density = dist.log_prob(y, is_pitch).item() - len(values) * np.log(scale)
    sums = defaultdict(lambda: np.zeros(3), likelihood=np.array([len(values), density, 0]))
    cases = [
        (gap, track) for gap in GAPS_MS for track in GAPS["tracks"](utterance, gap) if track.kind == "f0"
    ]
    if cases:  # Nothing is known in the first, and all the voiced frames are scored.
        _, track = cases[0]
        cases.insert(
            0, ("mean", track._replace(known=track.known & False, scored=track.known | track.scored))
        )
    for key, track in cases:
        given = dist.condition(y, torch.from_numpy(track.known)[None])
        mean, deviation = (
            given.mean[0, :, :1].numpy() * scale + centre,
            given.stddev[0, :, :1].numpy() * scale,
        )
        inside = (np.abs(values - mean) <= GAPS["Z90"] * deviation)[track.scored].sum()
        sums[key] += track.scored.sum(), track.errors(mean).sum(), inside
    return sums


def measure(ldm, structural, split: str) -> dict:
    """By column: `[methods, utterances, 3]` sums."""
    corpus = ldm.run.corpus()
    structural.run.corpus(corpus.root)  # refuses a run that trained on other data
    if not (names := corpus.splits[split]):
        raise InputError(f"{corpus.root}: needs {split} utterances")
    sums = {key: np.zeros((len(METHODS), len(names), 3)) for key in ("likelihood", "mean", *GAPS_MS)}
    for row, name in enumerate(tqdm(names, desc="Filling", unit="utterance")):
        utterance = corpus[name]
        for system in (ldm, structural):
            system.listen(utterance)
        pairs = [(system, system.voice.pitch_distribution(system.prediction)) for system in (ldm, structural)]
        for method, (system, dist) in enumerate([(ldm, ldm.prediction.streams[1]), *pairs]):
            for key, found in scores(system, dist, utterance).items():
                sums[key][method, row] = found
    return sums


def table(sums: dict) -> Table:
    """The last rows are paired differences, with 95% bootstrap intervals over utterances."""
    columns = []
    for key, each in sums.items():
        kind, count = "f0" if key != "likelihood" else key, each.shape[1]
        scored = GAPS["error"](kind, each)
        covered = (f" ({inside / frames:.1%})" * (kind == "f0") for frames, _, inside in each.sum(1))
        drawn = GAPS["error"](kind, each[:, np.random.default_rng(0).integers(count, size=(2000, count))])
        margins = np.diff(np.nanquantile(drawn[2] - drawn[:2], [0.025, 0.975], axis=1), axis=0)[0] / 2
        cells = [f"{value:.2f}{share}" for value, share in zip(scored, covered, strict=True)]
        columns.append(cells + [f"{scored[2] - scored[k]:+.2f} ± {margins[k]:.2f}" for k in range(2)])
    names = [*METHODS, *(f"Structural - {method}" for method in METHODS[:2])]
    header = ["F0", "nats a frame", "RMSE of the mean, Hz", *(f"{gap} ms" for gap in GAPS_MS)]
    return Table(header, [list(row) for row in zip(names, *columns, strict=True)])


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ldm", type=Path, help="a run of hybrid_ldm_compact")
    parser.add_argument("structural", type=Path, help="a run of the same with fujisaki.yaml after it")
    parser.add_argument("--out", type=Path, default=Path("runs/pitch"))
    parser.add_argument("--split", choices=["test", "validation"], default="test")
    args = parser.parse_args(argv)
    with torch.no_grad(), np.errstate(invalid="ignore"):
        sums = measure(GAPS["System"](args.ldm), GAPS["System"](args.structural), args.split)
        print(write_tables(args.out / "table", [table(sums)]))


if __name__ == "__main__":
    try:
        main()
    except (InputError, OSError) as problem:
        sys.exit(str(problem))

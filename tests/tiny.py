"""A corpus and systems small enough to train in a test."""

import shutil
from pathlib import Path

import numpy as np
import soundfile

import ldmtorch

DEMO = Path(ldmtorch.__file__).parent / "_demo"


def copy_recordings(folder, count=10):
    """The first `count` demo recordings, with their labels and transcripts."""
    names = sorted(path.stem for path in (DEMO / "labels").glob("*.lab"))[:count]
    for kind, suffix in (("wav", ".flac"), ("labels", ".lab")):
        (folder / kind).mkdir(parents=True)
        for name in names:
            shutil.copy(DEMO / kind / f"{name}{suffix}", folder / kind)
    lines = (DEMO / "txt.done.data").read_text().splitlines(keepends=True)
    (folder / "txt.done.data").write_text("".join(line for line in lines if line.split()[1] in names))
    return folder


def network(name="FeedForward", **options):
    return {"class_path": f"ldmtorch.nn.{name}", "init_args": options}


def config(layer="CriticallyDampedLDM", epochs=2, **options):
    """A causal system of a few thousand parameters."""
    model = {
        "segment_network": network("FeedForwardLSTM", before=[24], recurrent=[12], after=[], dropout=0.1),
        "layer": network(layer),
        "learning_rate": 0.02,
        **options,
    }
    return {
        "model": {"class_path": "ldmtorch.training.NeuralSystem", "init_args": model},
        "trainer": {"max_epochs": epochs, "enable_progress_bar": False, "precision": "32-true"},
    }


def write_duet(folder):
    """Four vowels from each of the speakers `low` and `high`, with labels and two sensors at 100 Hz.

    The first of `high`'s lacks one sensor for 0.1 s.
    """
    from tests.speech.signals import label_text, vowel

    for speaker, f0, level in (("low", 100, 0), ("high", 240, 10)):
        for kind in ("wav", "labels", "ema"):
            (folder / kind / speaker).mkdir(parents=True)
        for index in range(4):
            name, time = f"{speaker}/u{index}", np.arange(41) / 100
            soundfile.write(folder / f"wav/{name}.wav", vowel(f0=f0 + 3 * index), 16000)
            (folder / f"labels/{name}.lab").write_text(label_text(("sil", "ae"[index % 2], "b", "sil")))
            sensors = level + np.stack([np.sin(10 * time), (-1) ** index * time], axis=1)
            sensors += 0.02 * np.random.default_rng(index).standard_normal(sensors.shape)
            if name == "high/u0":
                sensors[15:25, 0] = np.nan
            np.save(folder / f"ema/{name}.npy", sensors)
    return folder


def prepare_duet(folder, out, *, audio=True, **options):
    from ldmtorch.speech import build_corpus

    options = {"speakers": True, "streams": {"ema": folder / "ema"}, "validation": 1, "test": 1, **options}
    return build_corpus(folder / "wav" if audio else None, folder / "labels", out, jobs=1, **options)

"""A corpus and systems small enough to train in a test."""

import shutil
from pathlib import Path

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

import json

import pytest

from ldmtorch import Voice
from ldmtorch.training import fit
from ldmtorch.voice import prepare
from tests import tiny


def write_config(folder, **options):
    path = folder / "config.yaml"
    path.write_text(json.dumps(tiny.config(**options)))
    return path


def same_weights(first, second):
    a, b = (Voice.load(run).model.state_dict() for run in (first, second))
    return a.keys() == b.keys() and all(a[name].equal(b[name]) for name in a)


@pytest.fixture
def train(tiny_corpus, tmp_path, monkeypatch):
    """Fits the tiny hybrid into `tmp_path / name`, from an empty working folder `tmp_path / "work"`."""
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")

    def run(overrides=None, name="run", epochs=2, system=None, **keywords):
        config = write_config(tmp_path, epochs=epochs, **(system or {}))
        return fit(config, tiny_corpus, tmp_path / name, overrides=overrides, **keywords)

    return run


@pytest.fixture(scope="session")
def other_corpus(tmp_path_factory):
    """Four further demo sentences, with their own questions and F0 range. One is for validation."""
    folder = tmp_path_factory.mktemp("other")
    (folder / "names").write_text("".join(f"demo_{number:04}\n" for number in range(21, 25)))
    options = {"file_list": folder / "names", "subphones": "equal", "f0_range": (90, 350), "jobs": 1}
    demo = tiny.DEMO
    return prepare(
        demo / "wav", labels=demo / "labels", out=folder / "corpus", validation=1, test=0, **options
    ).root

"""Users' layers and models in a voice. The classes are the manual's own examples."""

import json
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch

from ldmtorch import Voice
from ldmtorch.cli import main
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.models import NeuralModel
from ldmtorch.speech import Corpus
from ldmtorch.training import fit
from tests import tiny

MANUAL = (Path(__file__).parents[2] / "docs" / "voice.md").read_text()
SYSTEM = """
import torch
from averages import Averages
from ldmtorch.models import Script
from ldmtorch.training import System

class Trainer(System):
    def build_model(self, corpus):
        return Averages(sorted(corpus.phones), 60, 62, corpus.num_states)

    def collate(self, utterances):
        return Script.of(utterances[0]), self.model.natural_durations(utterances[0])

    def training_step(self, batch, index):
        prediction = self.model.predict(*batch)
        return (prediction.streams[0].mean - 1).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=1.0)
"""


@pytest.fixture
def modules(tmp_path, monkeypatch):
    files = dict(re.findall(r"```python\n# (\w+)\.py\n(.*?)```", MANUAL, re.DOTALL), trainer=SYSTEM)
    for name, code in files.items():
        (tmp_path / f"{name}.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    for name in files:
        sys.modules.pop(name, None)


@pytest.fixture
def corpus(tiny_corpus):
    return Corpus(tiny_corpus)


@pytest.fixture
def model(modules, corpus):
    built = import_module("averages").Averages(sorted(corpus.phones), 60, 62, 5)
    torch.nn.init.normal_(built.table, std=0.1)
    return built


def test_a_model_loads_only_when_its_class_is_given(model, corpus, labels, label_file, tmp_path):
    voice, path = Voice.from_corpus(model, corpus), tmp_path / "voice.safetensors"
    voice.save(path)
    loaded = Voice.load(path, classes=[type(model)])
    assert np.array_equal(loaded.speak(labels, enhance=True), voice.speak(labels, enhance=True))
    del sys.modules["averages"]
    with pytest.raises(InputError, match=r"averages.Averages, is not one of ldmtorch's; pass it"):
        Voice.load(path)
    command = ["synthesize", str(path), "--labels", str(label_file), "--out", str(tmp_path / "out")]
    assert main(command) == 1 and "averages" not in sys.modules
    assert main([*command, "--classes", "averages.Averages"]) == 0


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"phones": {"a"}}, "must return JSON values"),
        ({"size": 3}, "unexpected keyword argument 'size'"),
        ({"num_features": 7}, "size mismatch"),
    ],
)
def test_a_model_that_could_not_be_loaded_is_found_beforehand(model, change, cause):
    Voice.check_storable(model)
    config = model.config()
    model.config = lambda: config | change
    with pytest.raises(InputError, match=f"Averages.*{cause}"):
        Voice.check_storable(model)


def test_the_weights_of_a_model_that_cannot_speak_are_saved(model, corpus, tmp_path):
    model.phones = [*model.phones[::-1][:-1], "?"]
    with pytest.warns(InputWarning, match="saved, but the model failed to speak"):
        Voice.from_corpus(model, corpus).save(tmp_path / "voice")
    assert Voice.load(tmp_path / "voice", classes=[type(model)]).model.table.equal(model.table)


class Slower(NeuralModel):
    def predict_durations(self, script):
        return 2 * super().predict_durations(script)


def test_a_subclass_with_a_users_layer_is_not_loaded_as_its_parent(modules, corpus, labels, tmp_path):
    glide = import_module("glide").Glide
    options = {"layer": {"class_path": "glide.Glide"}, "segment_network": tiny.network(hidden_features=[4])}
    voice = Voice.from_corpus(Slower(len(corpus.questions), 60, 62, 5, **options, classes=[glide]), corpus)
    voice.save(tmp_path / "voice")
    for classes, missing in (([glide], "Slower"), ([Slower], "Glide")):
        with pytest.raises(InputError, match=f"{missing}.*classes"):
            Voice.load(tmp_path / "voice", classes=classes)
    loaded = Voice.load(tmp_path / "voice", classes=[Slower, glide])
    assert type(loaded.model) is Slower and np.array_equal(
        loaded.generate(labels).mcep, voice.generate(labels).mcep
    )
    with pytest.raises(InputError, match="cannot stream: its Glide layer"):
        loaded.stream(labels)


@pytest.mark.slow
def test_a_run_of_a_users_system_speaks_in_another_process(modules, tiny_corpus, label_file, tmp_path):
    trainer = {"max_epochs": 1, "enable_progress_bar": False, "limit_val_batches": 0}
    (tmp_path / "own.yaml").write_text(
        json.dumps({"model": {"class_path": "trainer.Trainer"}, "trainer": trainer})
    )
    assert fit(tmp_path / "own.yaml", tiny_corpus, tmp_path / "run").voice().model.table.any()
    command = ["synthesize", "run", "--labels", label_file, "--out", "out"]
    subprocess.run([sys.executable, "-m", "ldmtorch", *command], cwd=tmp_path, check=True)
    assert (tmp_path / "out" / f"{label_file.stem}.wav").is_file()

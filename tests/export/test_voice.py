import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch

import ldmtorch
from ldmtorch import speech
from ldmtorch.cli import main
from ldmtorch.errors import InputError
from ldmtorch.models import Inputs, NeuralModel
from ldmtorch.voice import ExportedVoice, Voice, export
from ldmtorch.voice._onnx import graph
from tests.tiny import network

STORED = Path(__file__).parents[1] / "stored" / "format_1"


def distance(first, second):
    return speech.mel_cepstral_distortion(first.mcep, second.mcep)


@pytest.fixture
def stored(tmp_path):
    """The stored neural voice, as the first version of the format exported it with `--int8`."""
    return shutil.copy(STORED / "neural.onnx", tmp_path / "voice.onnx")


@pytest.fixture
def label_file(tmp_path):
    """Labels that the stored voice can say."""
    labels = speech.Corpus(STORED.parents[1] / "speech" / "corpus_format_1")["u0"].labels
    speech.write_labels(tmp_path / "u0.lab", labels)
    return tmp_path / "u0.lab"


def test_a_stored_export_speaks_like_its_torch_voice(stored, label_file):
    exported, voice = ExportedVoice.load(stored), Voice.load(STORED / "neural")
    labels = speech.read_labels(label_file)
    timed = voice.timed_labels(labels)
    for options in ({}, {"rate": 1.3, "postfilter": True}):
        assert distance(exported.generate(timed, **options), voice.generate(timed, **options)) < 0.1
    untimed = speech.Labels(labels.contexts, None)
    assert len(exported.generate(untimed)) == pytest.approx(len(voice.generate(untimed)), rel=0.01)


def test_speaking_loads_nothing_heavy(stored, label_file, tmp_path):
    arguments = ["synthesize", str(stored), "--labels", str(label_file), "--out", str(tmp_path), "--enhance"]
    program = f"import sys; from ldmtorch.cli import main; assert not main({arguments}); print(*sys.modules)"
    said = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    heavy = {"torch", "numba", "lightning", "scipy", "onnx", "yaml", "safetensors", "pesq", "filelock"}
    assert not heavy & set(said.stdout.split())
    assert speech.read_audio(tmp_path / "u0.wav")[0].std() > 1e-3


def test_what_is_no_whole_voice_gets_one_line(stored):
    whole, model = stored.read_bytes(), onnx.load(stored)
    weights = whole.index(max((each.raw_data for each in model.graph.initializer), key=len))
    header = json.loads(model.metadata_props[0].value)

    def with_metadata(**entries):
        onnx.helper.set_model_props(model, entries)
        return model.SerializeToString()

    cases = {
        b"": "not an ONNX file, or a damaged one",
        whole[: len(whole) // 2]: "not an ONNX file, or a damaged one",
        whole[:weights] + bytes([whole[weights] ^ 1]) + whole[weights + 1 :]: "the checksum differs",
        with_metadata(): "an ONNX model, but not a voice",
        with_metadata(ldmtorch="[1"): "a damaged voice",
        with_metadata(ldmtorch=json.dumps(header | {"vocoder": 3})): "a damaged voice",
        with_metadata(ldmtorch=json.dumps(header | {"format_version": 99})): "upgrade ldmtorch",
    }
    for content, message in cases.items():
        stored.write_bytes(content)
        with pytest.raises(InputError, match=rf"\A.*voice\.onnx: .*{message}.*\Z"):
            ExportedVoice.load(stored)


def test_what_cannot_be_exported_or_spoken_gets_one_line(stored, label_file, tmp_path, capfd, monkeypatch):
    def refusal(*arguments):
        assert main([str(each) for each in arguments]) == 1
        (line,) = capfd.readouterr().err.splitlines()
        return line

    speak = "synthesize", stored, "--labels", label_file, "--out", tmp_path / "out"
    (mine := tmp_path / "mine.onnx").write_text("another model")
    assert "takes a neural voice" in refusal("export", STORED / "arhmm", "--out", stored)
    assert "already exported" in refusal("export", stored, "--out", tmp_path / "again.onnx")
    assert "ends in .onnx" in refusal("export", STORED / "neural", "--out", tmp_path / "voice")
    assert "is not an exported voice" in refusal("export", STORED / "neural", "--out", mine)
    assert "method" in refusal(*speak, "--method", "sample")
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    assert "pip install '.[onnx]'" in refusal(*speak)
    assert "pip install '.[onnx]'" in refusal("export", STORED / "neural", "--out", stored)


def test_the_graph_sees_the_inputs_that_training_does():
    answers, durations = torch.rand(9, 2), torch.randint(3, (9, 5))
    durations[[0, 4, 8]] = 0
    torch.testing.assert_close(graph._inputs(answers, durations), Inputs.collate([answers], [durations]))


def untrained(corpus, classes=(), **options):
    corpus = speech.Corpus(corpus)
    model = NeuralModel(len(corpus.questions), 60, 62, corpus.num_states, **options, classes=classes)
    model.feature_mean.copy_(torch.tensor(corpus.statistics.feature_mean))
    model.feature_std.copy_(torch.tensor(corpus.statistics.feature_std))
    return Voice.from_corpus(model, corpus), corpus[corpus.splits["test"][0]].labels


class Stacked(torch.nn.Module):
    def __init__(self, in_features):
        super().__init__()
        self.lstm = torch.nn.LSTM(in_features, 3, num_layers=2, bidirectional=True)

    def forward(self, inputs, lengths):
        rows = inputs.transpose(0, 1)
        return self.lstm(rows, self.lstm(rows)[1])[0].transpose(0, 1)


@pytest.mark.slow
def test_an_export_equals_the_torch_voice(tiny_corpus, tmp_path):
    voice, labels = untrained(
        tiny_corpus,
        [Stacked],
        phone_network={"class_path": "Stacked"},
        segment_network=network("LSTM", hidden_features=[8], bidirectional=True),
        frame_network=network("FeedForwardLSTM", before=[8], recurrent=[4], after=[], bidirectional=True),
        layer=network("CriticallyDampedLDM"),
        source_layer=network("ARHMM"),
        correlated=True,
    )
    path = export(voice, tmp_path / "voice.onnx")
    exported = ExportedVoice.load(path)
    for said in (labels, speech.Labels(labels.contexts, None)):
        found, expected = (each.generate(said, enhance=True) for each in (exported, voice))
        np.testing.assert_allclose(found.to_matrix(), expected.to_matrix(), atol=1e-4)
    onnx.checker.check_model(path, full_check=True)
    assert str(Path(ldmtorch.__file__).parent).encode() not in path.read_bytes()


class Moody(torch.nn.Linear):
    """It decides in Python, which a trace cannot follow."""

    def __init__(self, in_features):
        super().__init__(in_features, 4)

    def forward(self, inputs, lengths):
        return super().forward(inputs) * (1 if torch.compiler.is_exporting() else 2)


@pytest.mark.slow
def test_a_graph_that_differs_from_its_model_is_not_written(tiny_corpus, tmp_path):
    options = {"segment_network": {"class_path": "Moody"}, "layer": network("Regression", deltas=False)}
    with pytest.raises(InputError, match=r"\A.*cannot be exported .*model's own output\)\Z"):
        export(untrained(tiny_corpus, [Moody], **options)[0], tmp_path / "voice.onnx")
    assert not list(tmp_path.iterdir())

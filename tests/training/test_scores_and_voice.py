"""The voice is the model that earned the best score, under each of Lightning's ways to validate."""

import shutil

import pytest
import torch

from ldmtorch import training
from ldmtorch._config_files import read_config
from ldmtorch.models import Script
from ldmtorch.speech import Corpus, mel_cepstral_distortion
from ldmtorch.training import NeuralSystem

EMA = {"class_path": "lightning.pytorch.callbacks.EMAWeightAveraging", "init_args": {"decay": 0.8}}


def validation_mcd(run):
    """Of the stored voice, by NumPy."""
    corpus, voice = run.corpus(), run.voice()
    (utterance,) = (corpus[name] for name in corpus.splits["validation"])
    frames = utterance.labels.speech_frames
    with torch.no_grad():
        prediction = voice.model.predict(Script.of(utterance), voice.model.natural_durations(utterance))
    generated = voice.mean_features(prediction).mcep
    return mel_cepstral_distortion(utterance.features.mcep[frames], generated[frames])


@pytest.mark.parametrize(
    ("overrides", "validated_steps", "rows"),
    [
        ({"trainer.callbacks": [EMA]}, [7, 14], 2),
        ({"trainer.val_check_interval": 4}, [4, 11, 14], 4),
        ({"trainer.max_steps": 10}, [7, 10], 2),
        pytest.param({"trainer.max_steps": 3}, [3], 1, marks=pytest.mark.slow),
        ({"trainer.check_val_every_n_epoch": 2, "trainer.max_epochs": 3}, [14, 21], 3),
        pytest.param(
            {
                "trainer.check_val_every_n_epoch": None,
                "trainer.val_check_interval": 9,
                "trainer.callbacks": [EMA],
            },
            [9, 14],
            3,
            marks=pytest.mark.slow,
        ),
        pytest.param({"trainer.num_sanity_val_steps": 1}, [7, 14], 2, marks=pytest.mark.slow),
        pytest.param({"trainer.accumulate_grad_batches": 3}, [3, 6], 2, marks=pytest.mark.slow),
        pytest.param({"trainer.precision": "64-true"}, [7, 14], 2, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_each_score_is_fresh_and_the_best_is_the_voices(train, overrides, validated_steps, rows):
    run = train({"data.batch_frames": 1} | overrides)
    history = run.history()
    scored = [row for row in history if "validation_mcd" in row]
    assert [row["step"] for row in scored] == validated_steps
    assert len(history) == rows
    assert [row["epoch"] for row in history if "train_loss" in row] == sorted({r["epoch"] for r in history})
    assert validation_mcd(run) == pytest.approx(min(row["validation_mcd"] for row in scored), abs=1e-3)
    assert all(p.dtype == torch.float32 for p in run.voice().model.parameters())


def test_a_better_score_in_the_middle_of_an_epoch_wins(train, monkeypatch):
    def spoil(self, outputs, batch, index):
        if index == 5:
            self.model.layers[0].requires_grad_(False)
            for parameter in self.model.layers[0].parameters():
                parameter.add_(torch.randn_like(parameter))

    monkeypatch.setattr(NeuralSystem, "on_train_batch_end", spoil)
    run = train({"data.batch_frames": 1, "trainer.val_check_interval": 4}, epochs=1)
    early, late = (row["validation_mcd"] for row in run.history())
    assert early + 1 < late
    assert validation_mcd(run) == pytest.approx(early, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["32-true", "64-true"])
def test_global_variances_are_fitted_even_with_no_validation(train, precision):
    run = train(
        {"trainer.limit_val_batches": 0, "trainer.precision": precision}, system={"layer": "Regression"}
    )
    assert "validation_mcd" not in run.history()[-1]
    assert (run.voice().model.layers[0].variance_scale != 1).all()


def test_validation_agrees_with_the_scores_of_test(tiny_run, tmp_path):
    run = training.Run(shutil.copytree(tiny_run, tmp_path / "run"))
    best = min(run.history(), key=lambda row: row["validation_mcd"])
    metrics = training.test(run.root, split="validation")
    for name in ("mcd", "f0_rmse", "vuv_error", "log_likelihood"):
        assert metrics[name] == pytest.approx(best[f"validation_{name}"], rel=2e-4)
    assert not (run.root / "metrics.json").exists()


@pytest.mark.parametrize("control", ["control_plain", "control_mlpg", "hybrid_arhmm", "hybrid_trajectory"])
def test_the_hybrid_and_its_controls_differ_in_the_layer_alone(control, tiny_corpus):
    configs = [read_config(name) for name in ("hybrid_ldm", control)]
    models = []
    for config in configs:
        torch.manual_seed(0)
        models.append(NeuralSystem(**config["model"]["init_args"]).build_model(Corpus(tiny_corpus)))
    layers = [config["model"]["init_args"].pop("layer") for config in configs]
    assert layers[0] != layers[1]
    assert configs[0] == configs[1]
    shapes = [{k: v.shape for k, v in m.state_dict().items() if not k.startswith("layers.")} for m in models]
    assert shapes[0] == shapes[1]
    torch.testing.assert_close(*(model.networks.state_dict() for model in models), atol=0, rtol=0)


class Silent(NeuralSystem):
    """A user's system, whose loss wants every frame unvoiced."""

    def __init__(self, silence_weight: float = 1.0, **options):
        super().__init__(**options)
        self.silence_weight = silence_weight

    def loss(self, batch, streams, voicing):
        assert [stream.mean.shape for stream in streams] == [y.shape for y in self.targets(batch)]
        return super().loss(batch, streams, voicing) + self.silence_weight * voicing[batch.speech].mean()


def test_a_users_system_changes_the_loss(train, tiny_corpus):
    run = train({"model": f"{__name__}.Silent", "model.silence_weight": 3})
    corpus, model = Corpus(tiny_corpus), run.voice().model
    utterance = corpus[corpus.splits["train"][0]]
    assert model.predict(Script.of(utterance), model.natural_durations(utterance)).voicing.mean() < 0.1
    assert Silent.load_from_checkpoint(run.root / "checkpoints" / "best.ckpt").silence_weight == 3

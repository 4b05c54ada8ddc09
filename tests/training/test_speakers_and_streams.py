"""One model for several speakers, and for the user's own streams."""

import json
import shutil

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from ldmtorch import report, training
from ldmtorch._config_files import read_config, shipped_configs
from ldmtorch.cli import main
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.models import Script
from ldmtorch.speech import Corpus, mel_cepstral_distortion
from ldmtorch.training import ClassicalSystem, NeuralSystem
from ldmtorch.training._adaptation import adapt_corpus
from ldmtorch.training._fit.divergence import check_learned
from ldmtorch.voice import Voice
from tests import tiny

NEURAL = [name for name in shipped_configs() if "Neural" in read_config(name)["model"]["class_path"]]


def system_for(corpus, layer="CriticallyDampedLDM", **options):
    system = NeuralSystem(**tiny.config(layer, **options)["model"]["init_args"])
    system.model = system.build_model(corpus).eval()
    return system


def loss_of(system, utterances):
    batch = system.collate(utterances)
    return system.loss(batch, *system.model(batch.inputs))


def said(model, utterance):
    prediction = model.predict(Script.of(utterance), model.natural_durations(utterance))
    return model.unstandardize(torch.cat([stream.mean[0] for stream in prediction.streams], dim=1))


@pytest.fixture
def corpus(duet_corpus):
    return Corpus(duet_corpus)


def test_a_batch_treats_each_utterance_as_its_speakers_view_does(corpus):
    system = system_for(corpus)
    model, utterances = system.model, [corpus["high_u0"], corpus["low_u1"]]
    batch = system.collate(utterances)
    streams = model(batch.inputs)[0]
    together = model.unstandardize(torch.cat([s.mean for s in streams], dim=2), batch.inputs.speakers)
    for row, utterance in enumerate(utterances):
        view = model.for_speaker(utterance.speaker)
        assert_close(together[row], said(view, utterance))
        assert_close(view.feature_mean.numpy(), corpus.for_speaker(view.speaker).statistics.feature_mean)
        assert view.layers is model.layers and view.for_speaker(None) is view
    assert_close(loss_of(system, utterances), sum(loss_of(system, [each]) for each in utterances) / 2)
    with pytest.raises(InputError, match="several speakers; choose one of high, low"):
        said(model, utterances[0])
    with pytest.raises(InputError, match="no speaker 'mid'; choose one of high, low"):
        model.for_speaker("mid")


@pytest.mark.parametrize("with_audio", [True, False])
@pytest.mark.parametrize("name", NEURAL)
def test_every_neural_config_takes_speakers_streams_and_gaps(name, with_audio, duet_corpus, mute_corpus):
    corpus = Corpus(duet_corpus if with_audio else mute_corpus)
    system = NeuralSystem(**read_config(name)["model"]["init_args"])
    system.model = system.build_model(corpus)
    utterances = [corpus["high_u0"], corpus["low_u1"]]
    assert np.isnan(utterances[0].streams["ema"]).any()
    system.training_step(system.collate(utterances), 0).backward()
    assert all(each.grad is not None and each.grad.isfinite().all() for each in system.parameters())


@pytest.mark.parametrize("layer", ["CriticallyDampedLDM", "ARHMM", "Regression"])
def test_lost_values_are_marginalised(mute_corpus, layer):
    corpus = Corpus(mute_corpus)
    system = system_for(corpus, layer, likelihood_weight=1.0, distortion_weight=0.0)
    utterance = corpus["high_u0"]
    batch = system.collate([utterance])
    (distribution,), (y,) = system.model(batch.inputs)[0], system.targets(batch)
    # The same Gaussian, dense: its precision is the Hessian of the density of whole sequences.
    flat = distribution.mean.detach().flatten().requires_grad_()

    def slope(x):
        return torch.autograd.grad(distribution.log_prob(x.view_as(y)).sum(), x, retain_graph=True)[
            0
        ].double()

    precision = torch.stack([slope(flat) - slope(flat + step) for step in torch.eye(len(flat))])
    known = ~y.flatten().isnan()
    covariance = torch.linalg.inv((precision + precision.T) / 2)[known][:, known]
    dense = torch.distributions.MultivariateNormal(flat[known].double(), (covariance + covariance.T) / 2)
    expected = -dense.log_prob(y.flatten()[known].double()) / y.numel()
    assert loss_of(system, [utterance]).item() == pytest.approx(expected.item(), rel=2e-3)


def test_a_stream_has_its_own_layer_and_weight(corpus):
    streams = {"log_f0": {"layer": tiny.network("ARHMM")}, "ema": {"layer": tiny.network("Regression")}}
    system = system_for(corpus, streams=streams)
    kinds = [type(layer).__name__ for layer in system.model.layers]
    assert kinds == ["CriticallyDampedLDM", "ARHMM", "CriticallyDampedLDM", "Regression"]
    assert system.model.layer_streams == [{"mcep": 60}, {"log_f0": 1}, {"bap": 1}, {"ema": 2}]
    for name, layer in zip(corpus.streams, system.model.layers, strict=True):
        gradients = []
        for weight in (1, 3):
            system.stream_weights = {name: weight}
            gradients.append(
                torch.autograd.grad(loss_of(system, [corpus["low_u0"]]), list(layer.parameters()))
            )
        assert_close([3 * each for each in gradients[0]], list(gradients[1]), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    ("streams", "message"),
    [
        ({"mel": {"weight": 1}}, "has no stream mel; it has mcep, log_f0, bap, ema"),
        ({"ema": {"wieght": 1}}, "takes a layer and a weight, got wieght"),
        ({"ema": {"weight": -1}}, "must be a number from 0 up"),
        ({"ema": 2}, "must be a mapping"),
    ],
)
def test_wrong_streams_in_a_config_are_named(corpus, streams, message):
    with pytest.raises((InputError, ValueError), match=message):
        system_for(corpus, streams=streams)


def test_trees_refuse_by_name(corpus, mute_corpus):
    with pytest.raises(InputError, match=r"speakers high, low.*ClassicalSystem"):
        ClassicalSystem().build_model(corpus)
    with pytest.raises(InputError, match=r"no audio.*ClassicalSystem"):
        ClassicalSystem().build_model(Corpus(mute_corpus).for_speaker("low"))
    assert len(ClassicalSystem().build_model(corpus.for_speaker("low")).feature_std) == 62


@pytest.mark.parametrize("named", [True, False])
def test_starting_from_a_voice_adds_speakers_and_streams_and_changes_nothing(corpus, duet, tmp_path, named):
    (tmp_path / "list").write_text("low/u0\nlow/u1\n")
    options = {"file_list": tmp_path / "list", "speakers": named, "features": corpus.root, "streams": None}
    first = tiny.prepare_duet(duet, tmp_path / "first", validation=0, test=0, **options)
    system = system_for(first)
    voice, high = Voice.from_corpus(system.model, first), corpus.for_speaker("high")
    adapted = adapt_corpus(high, voice)
    with pytest.warns(InputWarning) as caught:
        model = system.adapt_model(voice, adapted).eval()
    assert ["low" in str(each.message) for each in caught] == [True] * named + [False]
    assert "no layer for ema" in str(caught[-1].message)
    assert model.speakers == ("high", "low")[: 1 + named]
    utterance = first["low_u0"]
    before = said(voice.model, utterance)
    new = model.for_speaker("high")
    assert_close(
        new.standardize(said(new, utterance))[:, :62], voice.model.standardize(before), atol=1e-3, rtol=0
    )
    assert_close(
        new.predict_durations(Script.of(utterance)), voice.model.predict_durations(Script.of(utterance))
    )
    if named:
        assert_close(said(model.for_speaker("low"), utterance)[:, :62], before)
        assert model.speaker_table.f0_range[1].tolist() == [first.settings.f0_floor, first.settings.f0_ceil]


def test_the_command_line_changes_one_setting_of_a_stream(mute_corpus, tmp_path):
    streams = {"ema": {"layer": tiny.network("Regression", deltas=False), "weight": 2}}
    (tmp_path / "c.yaml").write_text(json.dumps(tiny.config(epochs=1, streams=streams)))
    arguments = [
        "fit",
        f"--config={tmp_path / 'c.yaml'}",
        f"--data.root={mute_corpus}",
        f"--out={tmp_path / 'r'}",
    ]
    arguments += [
        "--model.streams.ema.weight",
        "5e-1",
        "--model.init_args.streams.ema.layer.init_args.ramp=true",
    ]
    assert main(arguments) == 0 and main([*arguments, "--resume"]) == 0
    stored = read_config(tmp_path / "r/config.yaml")["model"]["init_args"]["streams"]
    assert stored == {"ema": {"layer": tiny.network("Regression", deltas=False, ramp=True), "weight": 0.5}}
    (layer,) = Voice.load(tmp_path / "r").model.layers
    assert layer.ramp and not layer.deltas


@pytest.fixture(scope="module")
def duet_run(duet_corpus, tmp_path_factory):
    folder = tmp_path_factory.mktemp("duet_run")
    (folder / "c.yaml").write_text(json.dumps(tiny.config(epochs=8)))
    return training.fit(folder / "c.yaml", duet_corpus, folder / "run")


@pytest.fixture(scope="module")
def mute_run(mute_corpus, duet_run):
    return training.fit(duet_run.root.parent / "c.yaml", mute_corpus, duet_run.root.parent / "mute")


def test_each_speaker_and_stream_is_scored(duet_run, corpus, capsys):
    assert main(["test", str(duet_run.root)]) == 0
    printed = capsys.readouterr().out
    metrics, voice = json.loads((duet_run.root / "metrics.json").read_text()), duet_run.voice()
    assert "\nspeaker high\nmcd " in printed
    assert f"ema: rmse {metrics['streams']['ema']['rmse']:#.4g}," in printed
    for speaker, hertz in (("low", 105), ("high", 245)):
        utterance, own = corpus[f"{speaker}_u3"], metrics["speakers"][speaker]
        model, speech = voice.model.for_speaker(speaker), utterance.labels.speech_frames
        with torch.no_grad():
            generated = said(model, utterance).numpy()
            distribution = model.predict(Script.of(utterance), model.natural_durations(utterance)).streams[2]
            scored = model.standardize(torch.from_numpy(utterance.to_matrix()[None, :, :-1]))[..., 62:]
            likelihood = distribution.log_prob(scored) / 80 - model.feature_std[62:].log().sum()
        assert np.exp(np.median(generated[:, 60])) == pytest.approx(hertz, rel=0.06)
        assert own["mcd"] == pytest.approx(
            mel_cepstral_distortion(utterance.features.mcep[speech], generated[speech, :60]), rel=1e-4
        )
        natural, ours = utterance.streams["ema"][speech], generated[speech, 62:]
        expected = {
            "rmse": np.sqrt(np.mean((natural - ours) ** 2)),
            "correlation": np.mean([np.corrcoef(natural[:, n], ours[:, n])[0, 1] for n in (0, 1)]),
            "log_likelihood": likelihood.item(),
        }
        assert own["streams"]["ema"] == pytest.approx(expected, rel=1e-3)
        written = np.load(duet_run.root / f"test/{speaker}_u3.ema.npy")
        np.testing.assert_allclose(written, generated[::2, 62:], atol=1e-4)
    assert metrics["mcd"] == pytest.approx(np.mean([own["mcd"] for own in metrics["speakers"].values()]))
    best = min(duet_run.history(), key=lambda row: row["validation_mcd"])
    validated = training.test(duet_run.root, split="validation")
    assert best["validation_rmse_ema"] == pytest.approx(validated["streams"]["ema"]["rmse"], rel=1e-3)
    for key in ("mcd", "log_likelihood"):
        assert best[f"validation_{key}"] == pytest.approx(validated[key], rel=1e-3)


def test_the_gap_between_speakers_does_not_count_as_f0_correlation(duet_run, corpus):
    metrics, voice, contours = training.test(duet_run.root), duet_run.voice(), []
    for speaker in corpus.speakers:
        utterance = corpus[f"{speaker}_u3"]
        speech, usual = (
            utterance.labels.speech_frames,
            corpus.for_speaker(speaker).statistics.feature_mean[60],
        )
        pair = utterance.features[speech], voice.generate(utterance.labels, speaker=speaker)[speech]
        both = pair[0].voiced & pair[1].voiced
        contours.append([np.exp(each.log_f0[both].astype(float)) - np.exp(usual) for each in pair])
        expected = np.corrcoef(contours[-1])[0, 1]
        assert metrics["speakers"][speaker]["f0_correlation"] == pytest.approx(expected, abs=1e-3)
    assert metrics["f0_correlation"] == pytest.approx(np.corrcoef(np.hstack(contours))[0, 1], abs=1e-3)


def test_each_speaker_has_word_errors_and_is_heard_once(duet_run):
    heard, text = [], {"high_u2": "one two", "low_u2": "one two three four five six"}
    options = {"noise": "speech-shaped", "snr": 0, "recognizer": lambda wave: heard.append(wave) or "one two"}
    metrics = training.test(duet_run.root, split="validation", text=text, **options)
    assert len(heard) == 4  # two utterances, in quiet and in noise
    for scores, wer in (
        (metrics, 50),
        (metrics["speakers"]["high"], 0),
        (metrics["speakers"]["low"], 400 / 6),
    ):
        assert [scores["wer"], scores["in_noise"][0]["wer"]] == pytest.approx([wer, wer])


def test_a_streams_scores_have_paired_differences(duet_run, mute_run):
    first, second = (training.test(run.root)["streams"]["ema"] for run in (duet_run, mute_run))
    for key in ("rmse", "log_likelihood"):
        difference, low, high = report.paired_difference(duet_run.root, mute_run.root, f"ema.{key}")
        assert difference == pytest.approx(first[key] - second[key]) and low <= difference <= high
    with pytest.raises(InputError, match="mute: has no mcd"):
        report.paired_difference(duet_run.root, mute_run.root)


@pytest.mark.slow
def test_a_comparison_shows_each_speaker_and_stream(duet_run, mute_run, tmp_path, capsys):
    results = report.compare([duet_run.root, mute_run.root], tmp_path)
    table = (tmp_path / "assets/speakers.md").read_text()
    assert all(f"| {who} | {own['mcd']:.3f} |" in table for who, own in results["run"]["speakers"].items())
    assert (
        f"`mute` | ema | {results['mute']['streams']['ema']['rmse']:#.4g}"
        in (tmp_path / "assets/streams.md").read_text()
    )
    assert "`mute` | ema | 1 and 1 |" in (tmp_path / "assets/stream_differences.md").read_text()
    assert main(["compare", str(mute_run.root), "--out", str(tmp_path)]) == 0
    assert json.loads((tmp_path / "results.json").read_text()) == {"mute": results["mute"]}
    rmse = f"{results['mute']['streams']['ema']['rmse']:#.4g}"
    assert capsys.readouterr().out.split()[:3] == ["ema.rmse", "mute", rmse]
    assert f"mute,ema,{rmse}," in (tmp_path / "scores.csv").read_text()
    assert len(report.plot(duet_run.root, tmp_path, utterance="low_u3")) == 4


def test_streams_alone_train_score_and_plot(mute_run, tmp_path):
    run = mute_run
    errors = [row["validation_rmse_ema"] for row in run.history()]
    metrics = training.test(run.root, split="validation")
    assert metrics["mcd"] is None and metrics["streams"]["ema"]["rmse"] == pytest.approx(
        min(errors), rel=1e-3
    )
    assert min(errors) < 0.6 * errors[0]
    (path,) = report.plot(run.root, tmp_path, utterance="high_u0")
    assert path.name == "high_u0-stream-ema.png" and path.stat().st_size
    with pytest.raises(InputError, match="streams alone"):
        training.test(run.root, natural_source=True)


@pytest.mark.parametrize("unit", [1, 1e-4])
def test_a_stream_that_diverged_fails_whatever_its_unit_and_the_gap_between_speakers(duet, tmp_path, unit):
    for path in shutil.copytree(duet / "ema", tmp_path / "ema").rglob("*.npy"):
        np.save(path, unit * np.load(path))
    corpus = tiny.prepare_duet(duet, tmp_path / "corpus", audio=False, streams={"ema": tmp_path / "ema"})
    system = system_for(corpus, "Regression")
    system.corpus, voice = corpus, Voice.from_corpus(system.model, corpus)
    check_learned(voice, system, [], tmp_path)
    for name, parameter in voice.model.layers[0].named_parameters():
        parameter.data += 30 * name.endswith("bias")
    with pytest.raises(InputError, match=r"diverged: its ema is [1-5]\d\b.* lower the learning rate"):
        check_learned(voice, system, [], tmp_path)


def test_a_stream_that_the_new_corpus_lacks_is_named(corpus, duet, tmp_path):
    system = system_for(corpus)
    voice = Voice.from_corpus(system.model, corpus)
    without = tiny.prepare_duet(duet, tmp_path / "corpus", features=corpus.root, streams=None)
    with pytest.warns(InputWarning, match="the corpus lacks ema, which the new voice will no longer give"):
        assert not system.adapt_model(voice, adapt_corpus(without, voice)).own_streams


def test_a_speaker_is_added_beside_those_who_stay_as_they_were(duet_run, duet, corpus, tmp_path):
    for kind in ("wav", "labels", "ema"):
        shutil.copytree(duet / kind / "low", tmp_path / kind / "middle")
    new = tiny.prepare_duet(tmp_path, tmp_path / "corpus", f0_range=(70, 200))
    freeze = ["segment_network", "layer", "source_layer", "voicing", "durations"]
    options = {"init_from": duet_run.root, "freeze": freeze, "overrides": {"trainer.max_epochs": 2}}
    with pytest.warns(InputWarning, match="has nothing of high, low"):
        run = training.fit(None, new.root, tmp_path / "run", **options)
    before, after, labels = duet_run.voice(), run.voice(), corpus["low_u3"].labels
    assert after.speakers == ("high", "low", "middle")
    for speaker in before.speakers:
        assert after.for_speaker(speaker).settings == before.for_speaker(speaker).settings
        said_by = [voice.generate(labels, speaker=speaker).to_matrix() for voice in (before, after)]
        np.testing.assert_array_equal(*said_by)
    assert np.median(np.exp(after.generate(labels, speaker="middle").log_f0)) == pytest.approx(103, rel=0.06)
    assert not after.model.speaker_table.codes[2].equal(before.model.speaker_table.codes.mean(0))
    assert training.test(run.root)["streams"]["ema"]["rmse"] < 1

import json
import shutil

import numpy as np
import pytest
import torch

from ldmtorch import Voice, training
from ldmtorch.cli import main
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.models import Script
from ldmtorch.speech import Corpus, Labels, QuestionSet, VocoderSettings
from ldmtorch.training import NeuralSystem, Run, fit
from ldmtorch.training._adaptation import adapt_corpus
from tests import tiny
from tests.training.conftest import same_weights, write_config
from tests.training.test_scores_and_voice import validation_mcd

QUIET = {"trainer.enable_progress_bar": False}


def test_the_one_flag_is_enough_and_beats_starting_from_nothing(tiny_run, other_corpus, tmp_path):
    out, voice = tmp_path / "adapted", tiny_run / "voice.safetensors"
    assert main(["fit", "--init-from", str(voice), "--data.root", str(other_corpus), "--out", str(out)]) == 0
    adapted, first, corpus = Run(out), Voice.load(tiny_run), Corpus(other_corpus)
    scratch = fit(write_config(tmp_path, epochs=6), other_corpus, tmp_path / "scratch")
    assert validation_mcd(adapted) < validation_mcd(scratch) - 0.1
    assert validation_mcd(adapted) == pytest.approx(
        min(r["validation_mcd"] for r in adapted.history()), abs=0.02
    )
    assert training.test(out, split="validation")["mcd"] == pytest.approx(validation_mcd(adapted), abs=1e-3)

    second = adapted.voice()
    assert second.settings == corpus.settings != first.settings
    assert second.model.feature_mean.tolist() == corpus.statistics.feature_mean.tolist()
    assert second.phones == first.phones | set(corpus.phones)
    forgotten = sorted(first.phones - set(corpus.phones))
    assert forgotten
    context = corpus[corpus.splits["train"][0]].labels.contexts[3]
    phone = Labels([context]).phones[0]
    spoken = second.generate(Labels([context.replace(f"-{phone}+", f"-{forgotten[0]}+", 1)]))
    assert np.isfinite(spoken.mcep).all()
    assert json.loads((out / "run.json").read_text())["format_version"] == 2


def test_before_any_step_the_model_is_the_first_voices(tiny_run, other_corpus):
    voice, corpus = Voice.load(tiny_run), Corpus(other_corpus)
    assert corpus.questions != voice.questions
    adapted = adapt_corpus(corpus, voice)
    added = adapted.questions.names[len(voice.questions) :]
    new = set(corpus.phones) - voice.phones
    assert new and {f"C=={phone}" for phone in new} <= set(added)
    model = NeuralSystem(**tiny.config()["model"]["init_args"]).adapt_model(voice, adapted).eval()
    utterance = adapted[corpus.splits["train"][1]]
    script, durations = Script.of(utterance), model.natural_durations(utterance)
    before = script._replace(answers=torch.as_tensor(voice.questions.answer(utterance.labels.contexts)))
    torch.testing.assert_close(model.predict_durations(script), voice.model.predict_durations(before))
    means = (m.predict(s, durations).streams[0].mean for m, s in ((model, script), (voice.model, before)))
    torch.testing.assert_close(*means, atol=1e-4, rtol=1e-4)


@pytest.mark.slow
def test_frozen_parts_keep_their_bits_and_a_run_resumes_without_its_source(tiny_run, tiny_corpus, tmp_path):
    source, out = shutil.copytree(tiny_run, tmp_path / "source"), tmp_path / "run"
    options = {"init_from": source, "freeze": ["segment_network", "durations"]}
    short = QUIET | {"trainer.max_epochs": 2}
    whole = fit(None, tiny_corpus, tmp_path / "whole", overrides=short, **options)
    with pytest.warns(InputWarning, match="max_time"):
        fit(None, tiny_corpus, out, overrides=short | {"trainer.max_time": {"milliseconds": 1}}, **options)
    shutil.rmtree(source)
    assert main(["fit", "--out", str(out), "--resume"]) == 0
    assert same_weights(out, whole.root)
    before, after = (dict(Voice.load(run).model.named_parameters()) for run in (tiny_run, out))
    assert {k.split(".")[0] for k in before if not before[k].equal(after[k])} == {"layers", "voicing"}


def test_a_difference_that_cannot_be_bridged_is_named(tiny_run, tiny_corpus):
    corpus, voice = Corpus(tiny_corpus), Voice.load(tiny_run)
    voice.settings = VocoderSettings.preset("papers")
    with pytest.raises(InputError, match=r"num_mcep is 40, and the corpus's 60; its alpha is 0.42"):
        adapt_corpus(corpus, voice)
    voice = Voice.load(tiny_run)
    voice.questions = QuestionSet.from_text("".join(rf'CQS "n{i}" {{/Z{i}:(\d+)}}' + "\n" for i in range(4)))
    with pytest.raises(InputError, match=r"spelt in another way.*4 numeric questions, such as n0"):
        adapt_corpus(corpus, voice)
    voice.phones = frozenset(phone.upper() for phone in voice.phones)
    with pytest.raises(InputError, match="another phone set"):
        adapt_corpus(corpus, voice)


def test_another_name_for_silence_is_respelt(tiny_run, tiny_corpus):
    corpus, voice = Corpus(tiny_corpus), Voice.load(tiny_run)
    voice.phones = voice.phones - {"pau"} | {"sil"}
    voice.questions = QuestionSet.from_text(voice.questions.to_text().replace('pau"', 'sil"'))
    adapted, name = adapt_corpus(corpus, voice), corpus.splits["train"][0]
    assert set(adapted.phones) == voice.phones and adapted[name].labels.phones[0] == "sil"
    np.testing.assert_array_equal(adapted[name].answers, corpus[name].answers)


def test_a_voice_that_is_not_the_configured_model_is_refused(train, tiny_run, tiny_corpus, tmp_path):
    with pytest.raises(
        InputError, match=r"layer.class_path is CriticallyDampedLDM, and the config's is ARHMM"
    ):
        train(system={"layer": "ARHMM"}, init_from=tiny_run)
    with pytest.raises(InputError, match="it is a NeuralModel, and the config makes a ClusteredModel"):
        fit("arhmm", tiny_corpus, tmp_path / "run", init_from=tiny_run)
    with pytest.raises(InputError, match="--freeze encoder: the model has no such part"):
        train(init_from=tiny_run, freeze=["encoder"])
    assert not (tmp_path / "run").exists()
    shutil.copytree(tiny_run, tmp_path / "run")
    with pytest.raises(InputError, match="cannot start from itself"):
        train(init_from=tmp_path / "run", overwrite=True)

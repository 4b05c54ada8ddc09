"""`--init-from` for the systems that train by EM, and the trainers that they refuse."""

import pytest
import torch

from ldmtorch.errors import InputError, InputWarning
from ldmtorch.models import Script
from ldmtorch.training import ClassicalSystem, fit
from tests.classical.conftest import QUIET
from tests.classical.test_system import SHORT, assert_same_model
from tests.training.conftest import other_corpus  # noqa: F401
from tests.training.test_lightning_options import callback

pytestmark = pytest.mark.filterwarnings("ignore:the voice has not heard")


@pytest.fixture
def adapt(other_corpus, tmp_path):  # noqa: F811
    def run(source, name="run", overrides=None, **keywords):
        return fit(
            None,
            other_corpus,
            tmp_path / name,
            overrides=QUIET | (overrides or {}),
            init_from=source,
            **keywords,
        )

    return run


def test_a_leaf_is_the_weighted_mean_of_its_old_value_and_its_frames(trained, adapt):
    source = trained("hmm", segmentation="equal", num_states=3, iterations=[1])
    run = adapt(source.root / "voice.safetensors", overrides={"model.prior_frames": 7})
    old, new, corpus = source.voice().model, run.voice().model, run.corpus()
    states, frames = [], []
    for utterance in (corpus[name] for name in corpus.splits["train"]):
        leaves = new.streams["spectrum"].tying(Script.of(utterance)).flatten()
        states.append(leaves.repeat_interleave(new.natural_durations(utterance).flatten()))
        frames.append(new.standardize(torch.tensor(utterance.features.mcep)))
    before, after = (model.streams["spectrum"].layer.values()["means"][:, 0] for model in (old, new))
    counts = torch.cat(states).bincount(minlength=len(before))[:, None]
    sums = torch.zeros_like(before).index_add(0, torch.cat(states), torch.cat(frames))
    torch.testing.assert_close(after, (sums + 7 * before) / (counts + 7), atol=1e-4, rtol=0)
    unseen = counts[:, 0] == 0
    assert unseen.any() and after[unseen].equal(before[unseen])
    assert new.voicing[unseen].equal(old.voicing[unseen])


@pytest.mark.parametrize(
    ("config", "arguments"),
    [
        ("arhmm", {}),
        ("ldm", SHORT),
        pytest.param("ldm_switching", SHORT, marks=pytest.mark.slow),
        pytest.param("ldm_full", SHORT, marks=pytest.mark.slow),
        pytest.param("trajectory_hmm", {}, marks=pytest.mark.slow),
    ],
)
def test_trees_stay_and_leaves_move_but_for_frozen_ones(trained, adapt, config, arguments):
    source = trained(config, **arguments)
    run = adapt(source.root, freeze=["pitch", "durations"])
    old, new = source.voice().model, run.voice().model
    for name in old.streams:
        assert new.streams[name].tying.to_dict() == old.streams[name].tying.to_dict()
    before, after = old.state_dict(), new.state_dict()
    moved = {".".join(key.split(".")[:2]) for key in before if not torch.equal(before[key], after[key])}
    assert {"streams.spectrum", "streams.aperiodicity", "voicing", "feature_mean"} <= moved
    assert not {"streams.pitch", "durations.mean", "durations.variance"} & moved
    objective = [row["train_objective"] for row in run.history()]
    assert objective[-2] < objective[-1]
    assert run.voice().phones >= source.voice().phones


@pytest.mark.slow
def test_a_stopped_adaptation_resumes_to_the_same_bits(trained, adapt):
    source, options = trained("ldm_switching", **SHORT).root, {"freeze": ["spectrum.target"]}
    with pytest.warns(InputWarning, match="max_time"):
        assert not adapt(source, overrides={"trainer.max_time": {"milliseconds": 1}}, **options).finished
    assert_same_model(
        adapt(source, resume=True, **options), adapt(source, "whole", **options), atol=0, rtol=0
    )


def test_load_from_checkpoint_rebuilds_the_trees(trained):
    run = trained("arhmm")
    system = ClassicalSystem.load_from_checkpoint(run.root / "checkpoints" / "last.ckpt")
    assert system.settings["spectrum"].mdl_factor == 0.3
    assert system.model.config() == run.voice().model.config()
    torch.testing.assert_close(system.model.state_dict(), run.voice().model.state_dict())


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"trainer.max_epochs": 4}, "max_epochs is 4, but the voice's own model is first trained in epoch 5"),
        ({"trainer.max_steps": 5}, "max_steps cannot be set"),
        ({"trainer.gradient_clip_val": 1}, "gradient_clip_val cannot be set"),
        ({"trainer.callbacks": [callback("EMAWeightAveraging")]}, "EMAWeightAveraging cannot be used"),
        ({"optimizer": "Adam"}, "takes no optimizer"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_em_refuses_what_it_cannot_follow(small_corpus, tmp_path, overrides, cause):
    with pytest.raises(InputError, match=cause):
        fit("ldm", small_corpus.root, tmp_path / "run", overrides=overrides)
    assert not (tmp_path / "run").exists()


def test_stopping_early_in_the_aligners_stage_gives_no_voice(small_corpus, tmp_path):
    stop = callback("EarlyStopping", monitor="validation_mcd", stopping_threshold=99)
    with pytest.raises(InputError, match=r"stopped after epoch 1.*no voice was written"):
        fit("ldm", small_corpus.root, tmp_path, overrides=QUIET | {"trainer.callbacks": [stop]})
    assert not (tmp_path / "voice.safetensors").exists()

import itertools

import numpy as np
import pytest
import torch

from ldmtorch.distributions import Autoregressive, Trajectory
from ldmtorch.errors import InputError
from ldmtorch.models import Script
from ldmtorch.models._chains import Chains, regroup
from ldmtorch.models._mixtures import blend_autoregressions, blend_trajectories
from ldmtorch.models._tied import TiedDurations
from ldmtorch.models._tying import Tying
from ldmtorch.ops import apply_windows
from ldmtorch.speech import Labels
from ldmtorch.trees import Tree
from tests.classical.test_system import SHORT


@pytest.fixture
def utterance(small_corpus):
    return small_corpus[small_corpus.splits["train"][0]]


def test_leaves_are_numbered_tree_after_tree():
    split = Tree([1], [0.5], [[-1, -2]])
    tying = Tying([[split, Tree()], [Tree(), split], [Tree(), Tree()]], ["a", "pau"])
    script = Script(("a", "a", "pau", "sil", "zh"), torch.tensor([[0.0, 0], [0, 1], [0, 1], [0, 0], [1, 1]]))
    assert Tying.from_dict(tying.to_dict())(script).tolist() == [[0, 2], [1, 2], [3, 5], [3, 4], [6, 7]]
    assert "pau, sub-phone 2 (leaf 0 is state 4)\nstressed?" in tying.format(["vowel", "stressed"])


def test_durations_are_normalised_over_the_positive_integers():
    durations = TiedDurations(Tying.monophones(["a"], 1), 2)
    durations.mean[0], durations.variance[0] = torch.tensor([0.5, 30.0]), torch.tensor([4.0, 100.0])
    table = durations.log_probabilities(torch.tensor([0]), 200)
    torch.testing.assert_close(table[..., 1:].exp().sum(-1), torch.ones(1, 2).double())
    torch.testing.assert_close(durations.log_probabilities(torch.tensor([0]), 3), table[..., :4])


def test_regrouping_keeps_each_phones_frames():
    durations = np.array([[1, 2, 3, 4, 5], [0, 1, 0, 0, 1]])
    assert regroup(durations, 3).tolist() == [[3, 3, 9], [1, 0, 1]]
    for count in range(1, 9):
        assert regroup(durations, count).sum(1).tolist() == [15, 2]


def test_the_marginal_likelihood_equals_enumeration(trained):
    model = trained("arhmm").voice().model
    features = {
        name: torch.randn(1, 10, stream.layer.out_features) / 4 for name, stream in model.streams.items()
    }
    states = {
        name: torch.randint(count, (1, 10)) for name, count in model.num_leaves.items() if name in features
    }
    voiced, leaves = torch.rand(1, 10) > 0.5, torch.zeros(1, 2, dtype=torch.long)
    chains = Chains(features, voiced, states, leaves, torch.tensor([[7, 3]]), torch.tensor([2]))
    table = model.durations.log_probabilities(leaves, 7).flatten(0, 2)
    # The first phone must visit every sub-phone; the second is too short to.
    first = [d for d in itertools.product(range(1, 4), repeat=5) if sum(d) == 7]
    second = [d for d in itertools.product(range(4), repeat=5) if sum(d) == 3]
    paths = torch.tensor([a + b for a in first for b in second])
    total = table.T.gather(0, paths).sum(1)
    for name, stream in model.streams.items():
        dist = stream.layer(states[name].expand(len(paths), -1), durations=paths)
        total += dist.log_prob(features[name].expand(len(paths), -1, -1)).detach()
    voicing = torch.stack([model.voicing[states["pitch"][0]].repeat_interleave(path) for path in paths])
    total += torch.where(voiced, voicing, 1 - voicing).log().sum(1)
    assert float(model._occupancies(chains).log_likelihood) == pytest.approx(
        float(total.logsumexp(0)), rel=1e-5
    )


def test_slack_lets_phone_boundaries_move(trained, utterance):
    model = trained("hmm").voice().model
    fixed, free = (model.align([utterance], slack=slack)[0].sum(1) for slack in (0, 2))
    assert fixed.tolist() == utterance.labels.durations.sum(1).tolist() != free.tolist()
    assert free.sum() == fixed.sum()


@pytest.mark.parametrize("order", [0, 1, 3])
def test_blended_autoregressions_have_the_expected_log_density(order):
    weights, y = torch.rand(3, 9).double(), torch.randn(4, 9, 2).double()
    shape = (3, 9, 2)
    candidates = Autoregressive(
        *(x.double() for x in (torch.randn(*shape, order), torch.randn(shape), torch.rand(shape) + 0.1))
    )
    blend = blend_autoregressions(candidates, weights)
    gaps = [
        (weights * candidates.frame_log_prob(one.expand(3, -1, -1))).sum() - blend.log_prob(one[None])[0]
        for one in y
    ]
    torch.testing.assert_close(torch.stack(gaps), gaps[0].expand(4))


def test_blended_trajectories_have_the_expected_log_density():
    weights, y = torch.rand(3, 9).double(), torch.randn(4, 9, 2).double()
    means, variances = torch.randn(3, 9, 3, 2).double(), torch.rand(3, 9, 3, 2).double() + 0.1
    blend = blend_trajectories(Trajectory(means, variances), weights)
    gaps = []
    for one in y:
        values, valid = apply_windows(one[None])
        squares = (valid[..., None] * (values - means).square() / variances).sum((2, 3))
        gaps.append(-0.5 * (weights * squares).sum() - blend.log_prob(one[None])[0])
    torch.testing.assert_close(torch.stack(gaps), gaps[0].expand(4))


@pytest.mark.parametrize("config", ["hmm", "arhmm"])
def test_em_generation_keeps_the_length_and_stays_near_the_mean(trained, utterance, config):
    voice = trained(config).voice()
    untimed = Labels(utterance.labels.contexts, None)
    mean, refined = (voice.generate(untimed, method=method).mcep for method in ("mean", "em"))
    assert refined.shape == mean.shape
    assert 0 < np.square(refined - mean).mean() < 0.5 * mean.var(0).mean()


def test_voiced_stretches_of_multi_space_pitch_stand_alone(trained, utterance):
    model = trained("hmm").voice().model
    prediction = model.predict(Script.of(utterance), model.natural_durations(utterance))
    pitch, voiced = prediction.streams[1], prediction.voicing > 0.5
    assert 0.3 < voiced.float().mean() < 0.95
    moved = Trajectory(pitch.means + 5 * ~voiced[..., None, None], pitch.variances)
    torch.testing.assert_close(moved.mean[voiced], pitch.mean[voiced])


@pytest.mark.parametrize(("config", "arguments"), [("arhmm", {}), ("ldm", SHORT), ("ldm_running", SHORT)])
def test_streaming_equals_the_batch_result(trained, utterance, config, arguments):
    model, script = trained(config, **arguments).voice().model, Script.of(utterance)
    durations = model.natural_durations(utterance)
    durations[3], durations[5, 1] = 0, 0
    prediction = model.predict(script, durations)
    whole = torch.cat([*(stream.mean for stream in prediction.streams), prediction.voicing[..., None]], -1)[0]
    chunks = list(model.stream(script, durations))
    assert len(chunks) == len(durations) - 1
    torch.testing.assert_close(torch.cat(chunks), whole, atol=1e-3, rtol=0)


def test_methods_with_no_meaning_are_refused(trained, utterance):
    hmm, ldm = trained("hmm").voice(), trained("ldm", **SHORT).voice()
    with pytest.raises(InputError, match="cannot stream"):
        hmm.stream(utterance.labels)
    with pytest.raises(InputError, match="rho needs"):
        hmm.generate(utterance.labels, rho=0.5)
    with pytest.raises(InputError, match="method 'em' needs"):
        ldm.generate(utterance.labels, method="em")
    assert not np.allclose(ldm.generate(utterance.labels, rho=0.5).mcep, ldm.generate(utterance.labels).mcep)

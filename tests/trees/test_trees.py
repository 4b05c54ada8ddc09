import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ldmtorch.trees import Contexts, Moments, Tree, grow_tree, grow_tree_from_shortlists
from ldmtorch.trees._sums import distinct_splits, pack_answers, sum_by_question

NUMERIC = np.arange(12) >= 10


def regression_log_likelihood(targets, regressors, floor=1e-6):
    total = 0.0
    for d in range(targets.shape[1]):
        design = np.column_stack([np.ones(len(targets)), regressors[:, d]])
        residual = targets[:, d] - design @ np.linalg.lstsq(design, targets[:, d], rcond=None)[0]
        variance = max(np.mean(residual**2), floor)
        total -= 0.5 * np.sum(np.log(2 * np.pi * variance) + residual**2 / variance)
    return total


def make_data(num_contexts=450, order=2, dtype=np.float64):
    random = np.random.default_rng(1)
    flags = random.random((num_contexts, 10)) < np.linspace(0.1, 0.9, 10)
    answers = np.column_stack([flags, random.integers(-1, 6, (num_contexts, 2))]).astype(np.float32)
    rows = np.repeat(np.arange(num_contexts), random.integers(0, 6, num_contexts))
    regressors = random.normal(size=(len(rows), 3, order))
    targets = random.normal(size=(len(rows), 3)) * (1 + answers[rows, 3:4]) + 2 * (answers[rows, 10:11] > 2)
    targets += regressors.sum(-1) * answers[rows, 6:7]
    moments = Moments(num_contexts, 3, order, dtype=dtype)
    moments.add(rows, targets, regressors if order else None)
    return answers, rows, targets, regressors, moments


def partition(tree, answers, rows):
    leaves = tree.leaves(answers)[rows]
    return {frozenset(rows[leaves == leaf].tolist()) for leaf in range(tree.num_leaves)}


def exhaustive_partition(answers, rows, targets, regressors, threshold, min_occupancy):
    """Refit both sides of every split from the frames themselves."""
    best, best_gain = None, threshold
    whole = regression_log_likelihood(targets, regressors)
    for column in answers[rows].T:
        for value in np.unique(column)[:-1]:
            sides = column > value, column <= value
            if min(side.sum() for side in sides) >= min_occupancy:
                gain = sum(regression_log_likelihood(targets[s], regressors[s]) for s in sides) - whole
                if gain > best_gain + 1e-9:
                    best, best_gain = sides, gain
    if best is None:
        return {frozenset(rows.tolist())}
    return set().union(
        *(
            exhaustive_partition(answers, rows[s], targets[s], regressors[s], threshold, min_occupancy)
            for s in best
        )
    )


@pytest.mark.parametrize(("order", "dtype"), [(0, np.float64), (2, np.float64), (2, np.float32)])
def test_tree_equals_exhaustive_search(order, dtype):
    answers, rows, targets, regressors, moments = make_data(order=order, dtype=dtype)
    tree = grow_tree(Contexts(answers, NUMERIC), moments, mdl_factor=0.25, min_occupancy=25)
    threshold = 0.5 * 0.25 * 3 * (order + 2) * np.log(len(rows))
    assert tree.num_leaves > 8
    assert partition(tree, answers, rows) == exhaustive_partition(
        answers, rows, targets, regressors, threshold, 25
    )


def test_mdl_finds_the_true_structure():
    answers, *_, moments = make_data()
    tree = grow_tree(Contexts(answers, NUMERIC), moments)
    assert set(zip(tree.question.tolist(), tree.threshold.tolist(), strict=True)) == {
        (3, 0.5),
        (6, 0.5),
        (10, 2),
    }


def test_minimum_sizes_hold():
    answers, rows, *_, moments = make_data()
    tree = grow_tree(Contexts(answers, NUMERIC), moments, mdl_factor=0, min_occupancy=30, min_contexts=12)
    assert np.bincount(tree.leaves(answers)[rows]).min() >= 30
    assert min(map(len, partition(tree, answers, rows))) >= 12


def test_shortlists_with_the_same_criterion_give_the_same_tree():
    answers, rows, *_, moments = make_data()
    threshold = 0.5 * 0.3 * moments.leaf_parameters * np.log(len(rows))

    def choose(leaves, candidates):
        for leaf, options in zip(leaves, candidates, strict=True):
            assert 1 <= len(options) <= 3
            split = [
                moments.log_likelihood(leaf[yes]) + moments.log_likelihood(leaf[~yes]) for yes in options
            ]
            yield int(np.argmax(split)) if max(split) - moments.log_likelihood(leaf) > threshold else None

    contexts = Contexts(answers, NUMERIC)
    tree = grow_tree_from_shortlists(contexts, moments, choose, shortlist=3)
    assert partition(tree, answers, rows) == partition(
        grow_tree(contexts, moments, mdl_factor=0.3), answers, rows
    )


def test_singular_and_constant_features_take_the_pseudo_inverse_and_the_floor():
    random = np.random.default_rng(0)
    targets = np.column_stack([random.normal(size=40), np.full(40, 3.0)])
    regressors = np.repeat(random.normal(size=(40, 2, 1)), 2, axis=2)
    moments = Moments(1, 2, 2, variance_floor=0.01)
    moments.add(np.zeros(40), targets, regressors)
    assert moments.log_likelihood([0]) == pytest.approx(regression_log_likelihood(targets, regressors, 0.01))


def test_multi_space_likelihood():
    random = np.random.default_rng(0)
    voiced = random.random(50) < 0.7
    pitch = np.where(voiced, random.normal(size=50), np.nan)[:, None]
    moments = Moments(1, 1, events=True)
    moments.add(np.zeros(50), pitch, observed=voiced[:, None], events=voiced)
    expected = np.log(np.where(voiced, voiced.mean(), 1 - voiced.mean())).sum()
    expected += regression_log_likelihood(pitch[voiced], np.zeros((voiced.sum(), 1, 0)))
    assert moments.log_likelihood([0]) == pytest.approx(expected)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(1, 900), st.integers(0, 30), st.integers(1, 420), st.integers(0, 2**16))
def test_sums_equal_a_matrix_product(num_rows, num_questions, width, seed):
    random = np.random.default_rng(seed)
    noise = random.random((num_rows + 5, 3))[:, random.integers(0, 3, num_questions)]
    table = np.ascontiguousarray(
        (noise < random.integers(0, 6, num_questions) / 5) ^ (random.random(num_questions) < 0.3), np.uint8
    )
    values, rows = random.normal(size=(len(table), width)), random.permutation(len(table))[:num_rows]
    masks = pack_answers(table, rows, np.arange(num_questions))
    expected = np.vstack([table[rows].T @ values[rows], values[rows].sum(0)])
    np.testing.assert_allclose(sum_by_question(values, rows, masks), expected, atol=1e-9)
    first = {}
    for question, column in enumerate(table[rows].T):
        if 2 <= column.sum() <= num_rows - 2:
            first.setdefault((column ^ column[0]).tobytes(), question)
    assert distinct_splits(masks, 2).tolist() == list(first.values())


def test_contexts_in_parts_and_with_many_values():
    answers, *_ = make_data()
    parts = Contexts(iter(np.array_split(answers, 7)), NUMERIC)
    assert np.array_equal(parts.table, answers[:, parts.question] > parts.threshold)
    assert len(Contexts(np.arange(1000.0)[:, None], [True], max_thresholds=9).threshold) == 9


def test_no_frames_or_no_questions_give_one_leaf():
    answers, *_, moments = make_data()
    for tree in grow_tree(Contexts(answers), Moments(450, 1)), grow_tree(Contexts(answers[:, :0]), moments):
        assert str(tree) == "leaf 0"
        assert not tree.leaves(answers).any()


def test_json_and_printing():
    answers, *_, moments = make_data()
    tree = grow_tree(Contexts(answers, NUMERIC), moments)
    assert Tree.from_dict(json.loads(json.dumps(tree.to_dict()))) == tree
    assert str(tree).count("leaf") == tree.num_leaves
    assert tree.format(max_depth=1).splitlines()[1:] == ["├─ yes: ...", "└─ no: ..."]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Tree([0, 0], [0.5, 0.5], [[1, -1], [0, -2]]), "children"),
        (lambda: Tree([0], [0.5], [[-1, 7]]), "children"),
        (lambda: Tree([3], [0.5], [[-1, -2]]).leaves(np.zeros((2, 3))), "answers"),
        (lambda: Contexts(np.zeros((2, 3)), [True]), "answers"),
        (lambda: Moments(2, 1).add([2], [[0.0]]), "contexts"),
        (lambda: Moments(2, 1, 1).add([0], [[0.0]]), "regressors"),
        (lambda: Moments(2, 1).add([0], [[np.nan]]), "finite"),
        (lambda: Moments(2, 1, variance_floor=0), "variance_floor"),
        (lambda: grow_tree(Contexts(np.zeros((3, 1))), Moments(2, 1)), "moments"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

import json

import numpy as np
import pytest
import torch
from torchmetrics import MetricCollection

from ldmtorch.metrics import F0Error, MelCepstralDistortion, VoicingError
from ldmtorch.speech import Features, VocoderSettings, pool_scores, score

LENGTHS = [[40, 7, 23], [5, 31]]


def utterance(frames, seed):
    rng = np.random.default_rng(seed)
    mcep, voiced = rng.normal(size=(frames, 60)), rng.random(frames) < 0.7
    return Features(mcep, rng.normal(5, 0.2, frames), voiced, np.zeros((frames, 1)))


def padded(lengths, name, seed):
    rows = [torch.tensor(getattr(utterance(frames, frames + seed), name)) for frames in lengths]
    return torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=torch.nan)


def measure(batches):
    metrics = {
        "mcd": MelCepstralDistortion(),
        "mcd_singh": MelCepstralDistortion("singh"),
        "f0_rmse": F0Error(),
        "vuv_error": VoicingError(),
    }
    for key, metric in metrics.items():
        for lengths in batches:
            preds, target = (padded(lengths, "mcep" if "mcd" in key else "f0", seed) for seed in (1, 0))
            mask = (torch.arange(max(lengths)) >= 2).expand(len(lengths), -1)
            metric.update(preds, target, torch.tensor(lengths), mask=mask)
    return {key: float(metric.compute()) for key, metric in metrics.items()}


def test_padded_batches_score_as_test_does():
    pairs = [(utterance(n, n), utterance(n, n + 1)) for lengths in LENGTHS for n in lengths]
    pooled = pool_scores(score(*pair, None, None, VocoderSettings(), slice(2, None)) for pair in pairs)
    found = measure(LENGTHS)
    assert found == pytest.approx({key: pooled[key] for key in found})


def in_a_process(rank, folder):
    torch.distributed.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=2)
    results = [measure([LENGTHS[rank]]), measure(LENGTHS if rank else [])]
    (folder / f"{rank}.json").write_text(json.dumps(results))
    # A process that exits while gloo's threads still run may abort.
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()


@pytest.mark.slow
def test_processes_reduce_even_when_one_has_no_batch(tmp_path):
    torch.multiprocessing.spawn(in_a_process, (tmp_path,), nprocs=2)
    for rank in range(2):
        assert json.loads((tmp_path / f"{rank}.json").read_text()) == [pytest.approx(measure(LENGTHS))] * 2


def test_sums_keep_their_precision_in_a_half_precision_module():
    metric = torch.nn.Sequential(MelCepstralDistortion()).to(torch.bfloat16)[0]
    natural = torch.zeros(1, 3, 2, dtype=torch.bfloat16)
    for _ in range(400):
        metric.update(natural + 1, natural)
    assert float(metric.compute()) == pytest.approx(6.1419, abs=1e-4)


def test_distortion_has_gradients_that_padding_does_not_reach():
    preds = padded([4, 2], "mcep", 1).requires_grad_()
    MelCepstralDistortion()(preds, padded([4, 2], "mcep", 0), [4, 2]).backward()
    assert preds.grad.isfinite().all() and preds.grad[0, :, 1:].all() and not preds.grad[1, 2:].any()


def test_what_cannot_be_scored_is_nan_and_not_perfect():
    both = MetricCollection([F0Error(), VoicingError()])
    found = both(torch.zeros(1, 4), torch.full((1, 4), 100.0))
    assert found["F0Error"].isnan() and found["VoicingError"] == 100
    assert F0Error()(torch.tensor([[torch.nan, 90]]), torch.full((1, 2), 90.0)).isnan()


def test_wrong_shapes_are_named():
    frames = torch.zeros(2, 5, 3)
    with pytest.raises(ValueError, match=r"target must have shape \[B=2, T=5, M=3\]"):
        MelCepstralDistortion().update(frames, frames[:, :4])
    with pytest.raises(ValueError, match="lengths must be between 0 and the 5"):
        MelCepstralDistortion().update(frames, frames, [6, 1])
    with pytest.raises(ValueError, match=r"mask must be bool \[2, 5\]"):
        F0Error().update(frames[..., 0], frames[..., 0], mask=frames[..., 0])

"""How a clustered model does on held-out utterances, with their natural durations."""

import math
from collections.abc import Sequence

import torch

from ldmtorch.models import ClusteredModel
from ldmtorch.models._chains import pad
from ldmtorch.speech import Utterance, mel_cepstral_distortion
from ldmtorch.training._classical.accumulator import all_reduce


class ValidationScores:
    """Sums over batches and processes. All but the likelihood leave out the silence at either end."""

    def __init__(self) -> None:
        # A total and a count for each of the scores that `pooled` names.
        self.sums = torch.zeros(4, 2, dtype=torch.float64)

    @torch.no_grad()
    def add(self, model: ClusteredModel, utterances: Sequence[Utterance]) -> None:
        chains = model._chains(utterances)
        prediction = model._predict(chains.states, pad(model.align(utterances)).flatten(1))
        (spectrum, pitch), mcep = prediction.streams[:2], chains.features["spectrum"]
        size, frames = mcep.shape[-1], chains.lengths.sum()
        std, speech = model.feature_std[:size], torch.zeros_like(chains.voiced)
        for row, utterance in zip(speech, utterances, strict=True):
            row[utterance.labels.speech_frames] = True
        likelihood = spectrum.log_prob(mcep).sum() - frames * std.log().sum()
        natural, generated = ((y[speech] * std).numpy() for y in (mcep, spectrum.mean))
        distortion = len(natural) * mel_cepstral_distortion(natural, generated) if len(natural) else 0.0
        voiced = prediction.voicing > 0.5
        both = speech & voiced & chains.voiced
        natural_f0, generated_f0 = (
            (y[both] * model.feature_std[size] + model.feature_mean[size]).exp()
            for y in (chains.features["pitch"], pitch.mean)
        )
        self.sums += torch.tensor(
            [
                [likelihood, frames],
                [distortion, speech.sum()],
                [(natural_f0 - generated_f0).square().sum(), both.sum()],
                [100 * (voiced != chains.voiced)[speech].sum(), speech.sum()],
            ]
        )

    def pooled(self) -> dict[str, float]:
        all_reduce(self.sums)
        likelihood, mcd, squared_error, voicing = (self.sums[:, 0] / self.sums[:, 1].clamp(min=1)).tolist()
        return {
            "log_likelihood": likelihood,
            "mcd": mcd,
            "f0_rmse": math.sqrt(squared_error),
            "vuv_error": voicing,
        }

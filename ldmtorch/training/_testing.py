"""`ldmtorch test`: score a run's voice on held-out utterances."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ldmtorch._error_rates import error_rates
from ldmtorch._files import StrPath, atomic, write_json
from ldmtorch.errors import InputError
from ldmtorch.models import Prediction, Script
from ldmtorch.speech import (
    Corpus,
    InNoise,
    Labels,
    OverSmoothing,
    Utterance,
    UtteranceScores,
    evaluate,
    mel_cepstral_distortion,
    over_smoothing,
    pool_scores,
    read_audio,
    score,
    vocode,
    whole_frames,
    write_audio,
)
from ldmtorch.training._multiply_adds import multiply_adds
from ldmtorch.training._run import Run
from ldmtorch.training._stream_scores import StreamScores, pool_stream
from ldmtorch.voice import Voice

_FRAME_MS = 5
_SOURCE_SCORES = ("f0_rmse", "f0_correlation", "vuv_error", "bap")


class _Heard(NamedTuple):
    """What one utterance's WORLD features add to the metrics."""

    scores: UtteranceScores
    frames: int
    log_likelihood: float
    smoothing: OverSmoothing | None
    mcd_dtw: float

    def to_dict(self) -> dict[str, Any]:
        row = {
            "scores": self.scores.to_dict(),
            "log_likelihood": _number(self.log_likelihood),
            "mcd_dtw": _number(self.mcd_dtw),
        }
        if self.smoothing is not None:
            row["global_variance"] = self.smoothing.global_variance
            row["modulation_spectrum"] = self.smoothing.modulation_spectrum
            row["modulation_by_frequency"] = self.smoothing.by_frequency.round(3).tolist()
        return row


class _Scored(NamedTuple):
    """What one utterance adds to the metrics."""

    speaker: str | None
    frames: int
    multiply_adds: int
    phone_frames: np.ndarray  # [spoken phones, 2]: natural and predicted
    heard: _Heard | None
    streams: dict[str, StreamScores]

    def to_dict(self) -> dict[str, Any]:
        row: dict[str, Any] = {"frames": self.frames, **(self.heard.to_dict() if self.heard else {})}
        if self.speaker is not None:
            row["speaker"] = self.speaker
        if self.streams:
            row["streams"] = {name: each.to_dict() for name, each in self.streams.items()}
        return row


def test(
    run: StrPath,
    *,
    corpus: StrPath | None = None,
    split: str = "test",
    natural_source: bool = False,
    noise: StrPath | Sequence[StrPath] = (),
    snr: float | Sequence[float] = (),
    text: StrPath | Mapping[str, str] | None = None,
    recognizer: str | Callable[[np.ndarray], str] | None = None,
) -> dict[str, Any]:
    """Score a run, and return what is written to `RUN/metrics.json`.

    The generated audio and the scores of each utterance go to `RUN/test/`. With `split="validation"`, for
    tuning, everything goes to `RUN/validation/` and `RUN/metrics.json` is left alone.

    A corpus with several speakers gives each one's scores too, under `speakers`. Streams of your own are
    scored under `streams`, and their means are written beside the audio as `NAME.STREAM.npy`.

    Args:
        run: the run's folder.
        corpus: where the run's corpus is now, if it has moved. The run remembers it.
        split: `"test"` or `"validation"`.
        natural_source: keep the recording's F0, voicing and aperiodicity, as Singh (2017) does, so that PESQ
            hears the mel-cepstra alone. The scores of what was kept are None. Everything goes to
            `RUN/test_natural_source/` or `RUN/validation_natural_source/`.
        noise, snr: maskers and ratios at which to score the speech too, as `in_noise`; see `speech.InNoise`.
        text, recognizer: transcripts, to count word errors in quiet and in any noise; see `speech.evaluate`.
    """
    if split not in ("test", "validation"):
        raise InputError(f"split must be 'test' or 'validation', got {split!r}")
    opened = Run(run)
    voice, data = opened.voice(), opened.corpus(corpus)
    folder = opened.root / (f"{split}_natural_source" if natural_source else split)
    if corpus is not None:
        Run._start(opened.root, data)
    if not (names := data.splits[split]):
        raise InputError(f"{data.root}: has no {split} utterances; prepare it with --{split} N")
    if not voice.model.has_audio and (natural_source or noise or np.size(snr) or text is not None):
        raise InputError(f"{run}: was trained on streams alone, so there is no speech to listen to")
    if text is not None and data.speakers:
        text = data.transcripts(text, split)
    listener: dict[str, Any] = {"text": text} | ({"recognizer": recognizer} if recognizer else {})
    if text is not None and data.language is not None:
        listener["language"] = data.language.code
    in_noise = None
    if noise or np.size(snr):
        in_noise = InNoise(
            {name: data.audio(name) for name in names}, voice.sample_rate, noise, snr, **listener
        )
    scored = {
        name: _score(voice, data, name, folder, natural_source)
        for name in tqdm(names, desc=f"Scoring {opened.name}", unit="utterance", delay=1)
    }

    spoken_by = {who: [name for name in names if scored[name].speaker == who] for who in data.speakers}
    spoken_by = {who: own for who, own in spoken_by.items() if own} or {"": names}
    masked = {
        who: in_noise({name: read_audio(folder / f"{name}.wav")[0] for name in own}, voice.sample_rate)
        for who, own in spoken_by.items()
        if in_noise is not None
    }
    passages = [] if text is None else evaluate(None, folder, **listener)["passages"]

    def pooled(*speakers: str) -> dict[str, Any]:
        chosen = {name: each for name, each in scored.items() if (each.speaker or "") in speakers}
        found = {**_pool(list(chosen.values())), "utterances": len(chosen)}
        if natural_source:
            found |= dict.fromkeys(_SOURCE_SCORES)
        if masked:
            found["in_noise"] = [
                _joined(rows) for rows in zip(*(masked[who] for who in speakers), strict=True)
            ]
        if passages:
            found |= error_rates([each for each in passages if each["names"][0] in chosen])
        return found

    history = opened.history()
    metrics = {
        **pooled(*spoken_by),
        "parameters": voice.model.num_parameters(),
        "train_seconds": history[-1]["seconds"] if history else None,
    }
    if len(data.speakers) > 1:
        metrics["speakers"] = {who: pooled(who) for who in spoken_by}
    write_json(folder / "utterances.json", {name: each.to_dict() for name, each in scored.items()})
    write_json((opened.root if folder.name == "test" else folder) / "metrics.json", metrics)
    return metrics


test.__test__ = False  # type: ignore[attr-defined]  # pytest must not collect it from users' test modules


@torch.no_grad()
def _score(voice: Voice, corpus: Corpus, name: str, folder: Path, natural_source: bool) -> _Scored:
    """Generate one utterance into `folder` with its natural durations, and compare it with its recording."""
    utterance = corpus[name]
    voice = voice.for_speaker(utterance.speaker if voice.model.speakers else None)
    model, labels, script = voice.model, utterance.labels, Script.of(utterance)
    durations, expected = model.natural_durations(utterance), model.predict_durations(script)
    prediction = model.predict(script, durations)
    natural = model.standardize(torch.from_numpy(utterance.to_matrix()[:, : len(model.feature_std)]))
    streams = {}
    for stream, (distribution, columns) in model.own_predictions(prediction).items():
        mean, std = model.feature_mean[columns], model.feature_std[columns]
        streams[stream] = StreamScores.of(distribution, natural[:, columns], std, labels.speech_frames)
        with atomic(folder / f"{name}.{stream}.npy") as path:
            np.save(path, model.own_streams[stream].restore((distribution.mean[0] * std + mean).numpy()))
    heard = None
    if model.has_audio:
        generated, features = voice.mean_features(prediction), utterance.features
        generated = replace(features, mcep=generated.mcep) if natural_source else generated
        wave, speech = vocode(generated, voice.settings), labels.speech_frames
        write_audio(folder / f"{name}.wav", wave, voice.sample_rate)
        moves = len(features.mcep[speech]) > 1
        scores = score(features, generated, corpus.audio(name), wave, voice.settings, speech)
        if len(corpus.speakers) > 1:
            scores = _lowered(scores, float(model.feature_mean[voice.settings.num_mcep].exp()))
        heard = _Heard(
            scores=scores,
            frames=len(generated),
            log_likelihood=_spectral_likelihood(voice, prediction, natural),
            smoothing=over_smoothing(features.mcep[speech], generated.mcep[speech]) if moves else None,
            mcd_dtw=_warped_distortion(voice, utterance, expected),
        )
    phone_frames = np.stack([labels.phone_frames, expected.sum(1).numpy()], axis=1)[~labels.is_silence]
    cost = multiply_adds(model, script, durations)
    return _Scored(utterance.speaker, labels.num_frames, cost, phone_frames, heard, streams)


def _lowered(scores: UtteranceScores, hertz: float) -> UtteranceScores:
    """With a speaker's usual F0 taken from both contours, which changes none of that speaker's scores.

    Pooled as they are, a man and a woman would correlate well under any model that tells them apart.
    """
    n, (r, g, rr, gg, rg, squared_error) = scores.voiced_pairs, scores.f0_sums
    square = n * hertz**2
    products = (rr - 2 * hertz * r + square, gg - 2 * hertz * g + square, rg - hertz * (r + g) + square)
    return replace(scores, f0_sums=(r - n * hertz, g - n * hertz, *products, squared_error))


def _joined(rows: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The speakers' rows of `InNoise` for one masker and ratio as one row, so that none is heard twice."""
    count = sum(row["estoi_utterances"] for row in rows)
    shares = [row["estoi_utterances"] / count * row["estoi"] for row in rows if row["estoi_utterances"]]
    joined = {"noise": rows[0]["noise"], "snr": rows[0]["snr"], "estoi_utterances": count}
    joined["estoi"] = sum(shares) if shares else None
    if "passages" in rows[0]:
        joined |= error_rates([each for row in rows for each in row["passages"]], capped=True)
    return joined


def _pool(scored: list[_Scored]) -> dict[str, Any]:
    """The metrics of some utterances. With no audio, those of WORLD's features are None."""
    frames = sum(each.frames for each in scored)
    heard = [each.heard for each in scored if each.heard is not None]
    natural, predicted = np.concatenate([each.phone_frames for each in scored]).T
    smoothing = [each.smoothing for each in heard if each.smoothing is not None]
    with np.errstate(all="ignore"):
        metrics: dict[str, Any] = {
            **pool_scores(each.scores for each in heard),
            "pesq_utterances": sum(each.scores.pesq is not None for each in heard),
            "log_likelihood": _number(sum(each.log_likelihood for each in heard) / frames) if heard else None,
            "mcd_dtw": _number(sum(each.mcd_dtw * each.frames for each in heard) / frames) if heard else None,
            "duration_rmse": _number(_FRAME_MS * np.sqrt(np.mean((natural - predicted) ** 2))),
            "duration_correlation": _number(np.corrcoef(natural, predicted)[0, 1]),
            "global_variance": _mean([each.global_variance for each in smoothing]),
            "modulation_spectrum": _mean([each.modulation_spectrum for each in smoothing]),
            "multiply_adds": round(sum(each.multiply_adds for each in scored) / (frames * _FRAME_MS / 1000)),
        }
    for stream in scored[0].streams:
        found = pool_stream([each.streams[stream] for each in scored], frames)
        metrics.setdefault("streams", {})[stream] = {key: _number(value) for key, value in found.items()}
    return metrics


def _spectral_likelihood(voice: Voice, prediction: Prediction, scored: Tensor) -> float:
    """The log likelihood of the natural mel-cepstra in their own units, from z-scored features `[T, D]`."""
    mcep, size = prediction.streams[0], voice.settings.num_mcep
    change_of_units = len(scored) * voice.model.feature_std[:size].log().sum()
    return float(mcep.log_prob(scored[None, :, :size].to(mcep.mean.dtype).contiguous())[0] - change_of_units)


def _warped_distortion(voice: Voice, utterance: Utterance, expected: Tensor) -> float:
    """The DTW distortion of the speech with the durations that the model expects."""
    labels, durations = utterance.labels, whole_frames(expected.numpy())
    generated = voice.mean_features(
        voice.model.predict(Script.of(utterance), torch.from_numpy(durations))
    ).mcep
    generated = generated[Labels(labels.contexts, durations).speech_frames]
    natural = utterance.features.mcep[labels.speech_frames]
    return (
        mel_cepstral_distortion(natural, generated, formula="dtw") if len(natural) and len(generated) else 0.0
    )


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _mean(values: list[float]) -> float | None:
    return sum(values) / len(values) if values else None

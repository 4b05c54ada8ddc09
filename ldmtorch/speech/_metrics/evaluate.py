"""Scoring audio files, whatever made them."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

import numpy as np
from tqdm import tqdm

from ldmtorch._files import StrPath, file_name
from ldmtorch._pairing import nothing_pairs, pair, routes_of
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech._metrics import masking
from ldmtorch.speech._metrics.distances import UtteranceScores, pool_scores
from ldmtorch.speech._metrics.noise import InNoise, Noises, Ratios
from ldmtorch.speech._metrics.quality import PREDICTOR, PREDICTOR_RATE, load_predictor
from ldmtorch.speech._metrics.recognizer import RECOGNIZER, RECOGNIZER_RATE, listen, load_recognizer
from ldmtorch.speech._metrics.recordings import Align, Compared, compare_recordings, laid_over
from ldmtorch.speech._parallel import available_cores, progress_map
from ldmtorch.speech._signal.audio import find_audio, read_audio
from ldmtorch.speech._signal.features import MAX_RATE, MIN_RATE, VocoderSettings
from ldmtorch.speech._signal.vocoder import fit_f0_range
from ldmtorch.speech._text.ipa.identify import warn_of_other_transcripts
from ldmtorch.speech._transcripts.transcripts import transcripts_for


def evaluate(
    reference: StrPath | None,
    generated: StrPath,
    *,
    text: StrPath | Mapping[str, str] | None = None,
    preset: str = "merlin",
    recognizer: str | Callable[[np.ndarray], str] = RECOGNIZER,
    pack: bool = False,
    align: Align = "auto",
    predict_mos: bool = False,
    noise: Noises = (),
    snr: Ratios = (),
    language: str | None = None,
) -> dict[str, Any]:
    """Score generated audio against recordings: two files, or two folders whose files pair by name.

    Padding, delay and gain are taken out of each pair first, and silence at the edges is left out. A pair is
    compared over the band that both files fill, with an `InputWarning` if that leaves some out.

    Args:
        reference: may be None with `text` or `predict_mos`.
        generated: a file or a folder. `NAME_gen.wav` pairs with `NAME.wav`.
        text: transcripts (a file, a folder, or text by name), to count word and character errors too.
        preset: the mel-cepstra to compare; see `VocoderSettings.preset`.
        recognizer: the Whisper model that listens, or a function from 16 kHz samples to text.
        pack: let it hear consecutive files together, up to 30 s at a time. That is several times faster
            for short sentences, and lets one sentence sway how the next is heard.
        align: `"frames"` compares frame by frame, and `"dtw"` along the best warping path. `"auto"` takes the
            first for a pair that keeps in step, and else the second.
        predict_mos: add Distill-MOS, a model's prediction of the score that listeners would give.
        noise, snr: maskers and ratios at which to score the generated speech as well; see `InNoise`.
        language: that of `text`, as for `prepare`; by default English. With `letters` Whisper guesses it.

    Returns:
        The keys of `pool_scores`; `mcd_formula`, which is `dtw` if any pair was warped and else `merlin`;
        `sample_rate`; `pesq_unscored` and `estoi_unscored`, the reasons by name; and `files`, the figures of
        each file by name, with its `delay` in seconds, `gain` in dB and `bandwidth` in Hz. With `text`, also
        `wer` and `cer` in percent, and `passages`, which lists what was heard. With `predict_mos`, also
        `predicted_mos`. With `noise`, also `in_noise`: the rows of `InNoise`.
    """
    if reference is None and text is None and not predict_mos:
        raise InputError("there is nothing to compare with: give a reference or a text")
    if align not in get_args(Align):
        raise InputError(f"align must be one of {', '.join(get_args(Align))}, got {align!r}")
    if language is not None and text is None:
        raise InputError("--language is that of the transcripts; give --text too")
    problems: list[str] = []
    outputs = find_audio(generated) if Path(generated).is_dir() else {file_name(generated): Path(generated)}
    naturals = {} if reference is None else _references(Path(reference), Path(generated), outputs)
    if naturals:
        outputs = {name: outputs[name] for name in naturals}
    texts = None if text is None else transcripts_for(outputs, text, problems)
    rate = _lowest_rate([*naturals.values(), *outputs.values()], problems)
    InputError.raise_any(problems)
    try:
        settings = VocoderSettings.preset(preset, rate)
    except ValueError as error:
        raise InputError(str(error)) from None
    if texts is not None:
        warn_of_other_transcripts({str(outputs[name]): each for name, each in texts.items()}, language)
    predict = load_predictor() if predict_mos else None
    if texts is not None and not callable(recognizer):
        recognizer = load_recognizer(str(recognizer), language)

    in_noise, recorded = None, {}
    if noise or np.size(snr):
        recorded = {name: read_audio(path, masking.RATE)[0] for name, path in naturals.items()}
        in_noise = InNoise(
            recorded,
            masking.RATE,
            noise,
            snr,
            text=texts,
            recognizer=recognizer,
            pack=pack,
            language=language,
        )

    pairs = _compare(naturals, outputs, settings, align) if naturals else {}
    result = _distances(pairs, settings) if pairs else {}
    if texts is not None and callable(recognizer):
        waves = ((name, read_audio(path, RECOGNIZER_RATE)[0]) for name, path in outputs.items())
        result |= listen(texts, waves, recognizer, pack, language)
    if in_noise is not None:
        result["in_noise"] = in_noise(_in_step(outputs, recorded, pairs), masking.RATE)
    if predict is not None:
        result |= _predicted_scores(outputs, predict, result.get("files", {}))
    return result


def _references(reference: Path, generated: Path, outputs: dict[str, Path]) -> dict[str, Path]:
    """The recording for each generated file. There may be more recordings than that."""
    for path in (reference, generated):
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
    if not reference.is_dir():
        if generated.is_dir():
            raise InputError(
                f"{generated}: a folder, but {reference} is a file; give two files or two folders"
            )
        return dict.fromkeys(outputs, reference)
    recordings = find_audio(reference)
    pairing = pair(routes_of(outputs), routes_of(recordings))
    if not pairing.partners:
        raise InputError(nothing_pairs({f"in {generated}": outputs, f"in {reference}": recordings}))
    InputWarning.warn_each(
        f"{path}: has no recording in {reference}{pairing.doubt(name)} (left out)"
        for name, path in outputs.items()
        if name not in pairing.partners and name not in pairing.spare
    )
    return {name: recordings[pairing.partners[name]] for name in outputs if name in pairing.partners}


def _lowest_rate(paths: list[Path], problems: list[str]) -> int:
    rate = MAX_RATE
    for path in dict.fromkeys(paths):
        try:
            rate = min(rate, read_audio(path)[1])
        except InputError as error:
            problems += error.problems
    return max(rate, MIN_RATE)


def _figures(scores: list[UtteranceScores]) -> dict[str, Any]:
    return {**pool_scores(scores), "mcd_formula": "dtw" if any(each.warped for each in scores) else "merlin"}


def _compare(
    naturals: dict[str, Path], outputs: dict[str, Path], settings: VocoderSettings, align: Align
) -> dict[str, Compared]:
    settings = fit_f0_range(settings, list(naturals.values()), available_cores())

    def compare(name: str) -> Compared:
        return compare_recordings(naturals[name], outputs[name], settings, align)

    pairs = dict(zip(outputs, progress_map(compare, outputs, "scoring", available_cores()), strict=True))
    InputWarning.warn_each(_cautions(pairs, outputs))
    return pairs


def _distances(pairs: dict[str, Compared], settings: VocoderSettings) -> dict[str, Any]:
    scores = {name: each.scores for name, each in pairs.items()}
    return _figures(list(scores.values())) | {
        "files": {
            name: _figures([each.scores])
            | {"delay": each.delay, "gain": each.gain, "bandwidth": each.band or settings.sample_rate / 2}
            for name, each in pairs.items()
        },
        "sample_rate": settings.sample_rate,
        "pesq_unscored": {name: each.pesq_problem for name, each in scores.items() if each.pesq_problem},
        "estoi_unscored": {
            name: "the recording has under 0.4 s of speech"
            if each.in_step
            else "out of step with its recording"
            for name, each in pairs.items()
            if each.scores.estoi is None
        },
    }


def _cautions(pairs: dict[str, Compared], outputs: dict[str, Path]) -> Iterator[str]:
    """What keeps the pooled figures from being set beside others."""
    if narrowed := [(name, each.band) for name, each in pairs.items() if each.band is not None]:
        name, band = narrowed[0]
        natural, output = (f"{hertz / 1000:.1f} kHz" for hertz in pairs[name].bandwidths)
        more = f"; likewise {len(narrowed) - 1} more" if len(narrowed) > 1 else ""
        yield (
            f"{outputs[name]}: compared over the band that it shares with its recording, up to "
            f"{band / 1000:.1f} kHz (its bandwidth is {output}, and the recording's {natural}){more}"
        )
    if 0 < (warped := sum(each.scores.warped for each in pairs.values())) < len(pairs):
        yield (
            f"{warped} of {len(pairs)} pairs are out of step and were aligned by DTW, and the others were "
            "compared frame by frame; choose one way for all with --align dtw or --align frames"
        )


def _predicted_scores(
    outputs: dict[str, Path], predict: Callable[[np.ndarray], float | None], files: dict[str, dict[str, Any]]
) -> dict[str, Any]:
    scores = {
        name: predict(read_audio(path, PREDICTOR_RATE)[0])
        for name, path in tqdm(outputs.items(), desc="predicting scores", unit="file", delay=1)
    }
    InputWarning.warn_each(
        f"{outputs[name]}: is silent, and has no predicted score" for name in scores if scores[name] is None
    )
    heard = [score for score in scores.values() if score is not None]
    return {
        "predicted_mos": sum(heard) / len(heard) if heard else None,
        "mos_predictor": PREDICTOR,
        "files": {name: files.get(name, {}) | {"predicted_mos": score} for name, score in scores.items()},
    }


def _in_step(
    paths: dict[str, Path], naturals: dict[str, np.ndarray], pairs: dict[str, Compared]
) -> dict[str, np.ndarray]:
    """The generated speech, laid over its recordings wherever it keeps in step with them."""
    return {
        name: laid_over(path, pairs[name].delay, len(naturals[name]), masking.RATE)
        if pairs and pairs[name].in_step
        else read_audio(path, masking.RATE)[0]
        for name, path in paths.items()
    }

"""Short synthetic recordings and labels, cheap enough to analyse many times."""

import numpy as np
import soundfile

from tests.tiny import DEMO


def vowel(seconds=0.4, rate=16000, f0=150.0):
    """The same voiced sound at any rate, with nothing above 7.6 kHz."""
    time = np.arange(round(seconds * rate)) / rate
    phase = 2 * np.pi * f0 * (time + 0.002 * np.sin(2 * np.pi * 3 * time))
    harmonics = np.arange(1, int(min(7600, 0.47 * rate) / (1.04 * f0)))
    gains = (1.2 + np.cos(harmonics * f0 / 300)) / harmonics
    return 0.1 * np.sin(phase[:, None] * harmonics + harmonics**2) @ gains


def sentence(index=0):
    """One of the demo's recordings, at 16 kHz."""
    wave, rate = soundfile.read(sorted((DEMO / "wav").glob("*.flac"))[index])
    assert rate == 16000
    return wave


def label_text(phones=("sil", "a", "b", "sil"), frames=(10, 30, 30, 10)):
    row, ends = ["x", "x", *phones, "x", "x"], np.cumsum([0, *frames]) * 50000
    return "".join(
        "{} {} {}^{}-{}+{}={}@{}_1/A:0_{}\n".format(ends[i], ends[i + 1], *row[i : i + 5], i + 1, len(phones))
        for i in range(len(phones))
    )


def write_recordings(folder, count=4):
    """`wav/u0.wav`, `labels/u0.lab` and so on, of 80 frames each."""
    for kind in ("wav", "labels"):
        (folder / kind).mkdir(parents=True)
    for index in range(count):
        soundfile.write(folder / f"wav/u{index}.wav", vowel(f0=140 + 5 * index), 16000)
        (folder / f"labels/u{index}.lab").write_text(label_text(("sil", "ae"[index % 2], "b", "sil")))
    return folder

"""An exported voice against hts_engine and Flite: whole processes, and what export costs in accuracy.

It rewrites the tables of docs/export.md, and needs Debian's htsengine, festvox-us-slt-hts and flite.
"""

import argparse
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
import wave
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:  # It loads torch, whose memory would count towards every child's peak.
    from ldmtorch._tables import Table

PAGE = Path(__file__).parents[1] / "docs" / "export.md"
HTS_VOICE = Path("/usr/share/festival/voices/us/cmu_us_slt_arctic_hts/hts/cmu_us_slt_arctic_hts.htsvoice")
LDMTORCH = [sys.executable, "-m", "ldmtorch"]


class Program(NamedTuple):
    command: list[str | Path]
    voice: Path | None
    audio: Path


class Cost(NamedTuple):
    wall: float
    cpu: float
    megabytes: float


def _run(command: list[str | Path]) -> Cost:
    """A child's peak memory is at least its parent's, so this process must not have loaded torch."""
    start = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{' '.join(map(str, command))}: failed")
    return Cost(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6)


def _programs(run: Path, exported: dict[str, Path], labels: Path, out: Path) -> dict[str, Program]:
    def ours(voice: Path, *flags: str) -> Program:
        command = [*LDMTORCH, "synthesize", voice, "--labels", labels, "--out", out / "ours", *flags]
        return Program(command, voice, out / "ours" / f"{labels.stem}.wav")

    phones = " ".join(re.findall(r"^[^-\n]*-([^+]+)\+", labels.read_text(), re.MULTILINE))
    hts, flite = out / "hts.wav", out / "flite.wav"
    return {
        "hts_engine, slt": Program(["hts_engine", "-m", HTS_VOICE, "-ow", hts, labels], HTS_VOICE, hts),
        "Flite, slt, from the phones": Program(
            ["flite", "-voice", "slt", "-p", phones, "-o", flite], None, flite
        ),
        "exported": ours(exported["float32"]),
        "exported, int8": ours(exported["int8"]),
        "exported, int8, enhanced": ours(exported["int8"], "--enhance"),
        "the torch voice": ours(run / "voice.safetensors"),
    }


def processes(programs: dict[str, Program], repeats: int) -> "Table":
    """The programs take turns, so that a change in the machine's load falls on all of them."""
    rounds = [{name: _run(each.command) for name, each in programs.items()} for _ in range(1 + repeats)][1:]
    from ldmtorch._tables import Table

    table = Table(
        ["program", "wall time", "CPU time", "CPU over hts_engine's", "peak memory", "voice file", "speech"]
    )
    baseline = None
    for name, program in programs.items():
        cost = Cost(*map(statistics.median, zip(*(each[name] for each in rounds), strict=True)))
        baseline = baseline or cost.cpu
        with wave.open(str(program.audio)) as audio:
            speech = (
                f"{audio.getnframes() / audio.getframerate():.1f} s at {audio.getframerate() / 1000:g} kHz"
            )
        size = "" if program.voice is None else f"{program.voice.stat().st_size / 1e6:.2f} MB"
        times = [f"{cost.wall:.2f} s", f"{cost.cpu:.2f} s", f"{cost.cpu / baseline:.2f}"]
        table.rows.append([name, *times, f"{cost.megabytes:.0f} MB", size, speech])
    return table


def accuracy(run: Path, exported: dict[str, Path]) -> "Table":
    """On the run's test utterances, with natural durations."""
    import numpy as np

    from ldmtorch import speech, training, voice
    from ldmtorch._tables import Table

    opened = training.Run(run)
    corpus = opened.corpus()
    utterances = [corpus[name] for name in corpus.splits["test"]]
    natural = np.concatenate([each.features.mcep[each.labels.speech_frames] for each in utterances])
    voices = {"torch": opened.voice()} | {
        name: voice.ExportedVoice.load(path) for name, path in exported.items()
    }
    mceps = {
        name: np.concatenate([speaker.generate(u.labels).mcep[u.labels.speech_frames] for u in utterances])
        for name, speaker in voices.items()
    }
    table = Table(["weights", "MCD from the recordings", "MCD from the torch voice"])
    for name, mcep in mceps.items():
        distances = (speech.mel_cepstral_distortion(other, mcep) for other in (natural, mceps["torch"]))
        table.rows.append([name, *(f"{distance:.4f} dB" for distance in distances)])
    return table


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speaking", description=__doc__)
    parser.add_argument("run", type=Path, help="a trained neural voice's folder")
    parser.add_argument("labels", type=Path, help="one label file with no times")
    parser.add_argument("--repeats", type=int, default=5, help="of each program, after one to warm up")
    parser.add_argument("--no-write", action="store_true", help="only print")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        exported = {name: Path(folder, f"{name}.onnx") for name in ("float32", "int8")}
        for name, path in exported.items():
            _run([*LDMTORCH, "export", options.run, "--out", path, *["--int8"] * (name == "int8")])
        programs, load = _programs(options.run, exported, options.labels, Path(folder)), os.getloadavg()[0]
        tables = processes(programs, options.repeats), accuracy(options.run, exported)
    method = (
        f"*`{options.run.name}` on `{options.labels.name}`; the median of {options.repeats} runs on "
        f"{os.cpu_count()} cores, at a load average of {load:.1f}.*"
    )
    text = "\n\n".join([tables[0].markdown(), method, tables[1].markdown()])
    print(text)
    if not options.no_write:
        section = re.compile(r"(?<=<!-- speaking -->\n).*(?=<!-- /speaking -->)", re.DOTALL)
        PAGE.write_text(section.sub(lambda _: f"{text}\n", PAGE.read_text()))


if __name__ == "__main__":
    main()

"""Time a loaded voice on one core: text to waveform, and the wait for the first streamed audio."""

import argparse
import statistics
import time
from pathlib import Path

import torch

import ldmtorch
from ldmtorch._tables import Code, Table
from ldmtorch.errors import InputError
from ldmtorch.speech import Labels, read_transcripts

SENTENCES = Path(ldmtorch.__file__).parent / "_demo" / "txt.done.data"


def first_audio(voice: ldmtorch.Voice, labels: Labels) -> float:
    """Seconds from having a sentence's labels to its first samples."""
    start = time.perf_counter()
    next(chunk for chunk in voice.stream(labels, enhance=True) if len(chunk))
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.voice", description=__doc__)
    parser.add_argument("voices", nargs="+", metavar="RUN", help="runs or voice files")
    texts = list(read_transcripts(SENTENCES).values())[:20]
    torch.set_num_threads(1)
    table = Table(["voice", "faster than real time", "median wait from labels to streamed audio"])
    for path in parser.parse_args().voices:
        voice = ldmtorch.Voice.load(path)
        voice.speak(texts[0])  # starts Festival and loads the kernels
        start = time.perf_counter()
        seconds = sum(len(voice.speak(text)) for text in texts) / voice.sample_rate
        speed = seconds / (time.perf_counter() - start)
        sentences = [Labels(voice.timed_labels(text).contexts) for text in texts]
        try:
            first_audio(voice, sentences[0])
            wait = f"{1000 * statistics.median(first_audio(voice, labels) for labels in sentences):.0f} ms"
        except InputError:
            wait = "does not stream"
        table.rows.append([Code(Path(path).name), f"{speed:.0f}x", wait])
    print(table.markdown())


if __name__ == "__main__":
    main()

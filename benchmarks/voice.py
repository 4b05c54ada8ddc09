"""Time a loaded voice on one core: text to waveform, and the wait for the first streamed audio."""

import argparse
import statistics
import time
from pathlib import Path

import torch

import ldmtorch
from ldmtorch.errors import InputError
from ldmtorch.speech import read_transcripts

SENTENCES = Path(ldmtorch.__file__).parent / "_demo" / "txt.done.data"


def first_audio(voice: ldmtorch.Voice, text: str) -> float:
    start = time.perf_counter()
    next(chunk for chunk in voice.stream(text) if len(chunk))
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.voice", description=__doc__)
    parser.add_argument("voices", nargs="+", metavar="RUN", help="runs or voice files")
    texts = list(read_transcripts(SENTENCES).values())[:20]
    torch.set_num_threads(1)
    print("| voice | faster than real time | median wait for streamed audio |\n| --- | --- | --- |")
    for path in parser.parse_args().voices:
        voice = ldmtorch.Voice.load(path)
        voice.speak(texts[0])  # starts Festival and loads the kernels
        start = time.perf_counter()
        seconds = sum(len(voice.speak(text)) for text in texts) / voice.sample_rate
        speed = seconds / (time.perf_counter() - start)
        try:
            wait = f"{1000 * statistics.median(first_audio(voice, text) for text in texts):.0f} ms"
        except InputError:
            wait = "does not stream"
        print(f"| `{Path(path).name}` | {speed:.0f}x | {wait} |", flush=True)


if __name__ == "__main__":
    main()

"""The flags of `synthesize`, and what is printed afterwards."""

import argparse
from typing import Any


def _synthesize_flags(parser: argparse.ArgumentParser) -> None:
    """Speak text or labels."""
    parser.add_argument("voice", metavar="RUN", help="what `fit` wrote, or a voice file")
    said = parser.add_mutually_exclusive_group(required=True)
    said.add_argument(
        "--labels", metavar="PATH", help="a label file or a folder of them, with or without times"
    )
    said.add_argument(
        "--text", metavar="TEXT", action="append", help="plain text or SSML, or a file of prompts; may repeat"
    )
    parser.add_argument("--out", metavar="DIR", required=True, help="folder for the audio")
    parser.add_argument("--speaker", metavar="NAME", help="which speaker or style, if the voice has several")
    parser.add_argument(
        "--enhance", action="store_true", help="the best-sounding speech: natural variance, sharper formants"
    )
    parser.add_argument(
        "--method",
        choices=["mean", "sample", "gv", "em"],
        help="the mean (default), a sample, global-variance generation, or EM over hidden states",
    )
    parser.add_argument("--rate", metavar="X", type=float, help="speaking rate; 2 is twice as fast")
    parser.add_argument(
        "--pitch-shift", metavar="SEMITONES", type=float, help="raise the pitch; -12 is an octave lower"
    )
    parser.add_argument(
        "--volume", metavar="X", type=float, help="a factor on the samples; 0.5 is 6 dB quieter"
    )
    parser.add_argument(
        "--pause",
        metavar="SECONDS",
        type=float,
        help="between sentences (default: 0.4, and 0.8 between paragraphs)",
    )
    parser.add_argument(
        "--timings", action="store_true", help="also write a TextGrid of the words and phones"
    )
    parser.add_argument("--noise-scale", metavar="X", type=float, help="of a sample (default: 1)")
    parser.add_argument("--seed", metavar="N", type=int, help="of a sample (default: 0)")
    parser.add_argument("--postfilter", action="store_true", help="apply Merlin's post-filter")
    parser.add_argument("--rho", metavar="X", type=float, help="1 restarts an LDM at each segment, 0 runs on")
    parser.add_argument("--predict-durations", action="store_true", help="ignore the times in the labels")
    parser.add_argument(
        "--write-features",
        action="store_true",
        help="also write Merlin's .mgc, .lf0 and .bap, and NAME.STREAM.npy",
    )
    parser.add_argument(
        "--classes",
        metavar="CLASS",
        nargs="+",
        help="import your own networks, layers or model: package.Class",
    )
    editing = parser.add_argument_group("editing (times are in seconds)")
    editing.add_argument(
        "--pitch", metavar="FILE", help="points for F0 to pass through: seconds and Hz, or a Praat PitchTier"
    )
    editing.add_argument("--vary-intonation", action="store_true", help="draw F0 alone, by --seed")
    editing.add_argument(
        "--retake",
        metavar=("START", "END", "SEED"),
        nargs=3,
        type=float,
        action="append",
        help="draw a span's F0 again; may repeat",
    )
    editing.add_argument("--recording", metavar="FILE", help="a damaged recording of --labels, to repair")
    editing.add_argument(
        "--fill",
        metavar=("START", "END"),
        nargs=2,
        type=float,
        action="append",
        help="a damaged span of it; may repeat",
    )


def synthesize(**options: Any) -> None:
    from ldmtorch import voice

    print(*voice.synthesize(**options), sep="\n")


COMMANDS = {synthesize: _synthesize_flags}

"""Make the bundled demo corpus: sentences.txt, spoken and labelled by Festival's slt HTS voice."""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from ldmtorch.speech import Labels, read_audio, read_labels, text_to_labels, write_audio, write_labels

HERE = Path(__file__).resolve().parent
SAMPLE_RATE = 16000


def quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=HERE.parents[1] / "ldmtorch" / "_demo")
    out = parser.parse_args().out
    sentences = (HERE / "sentences.txt").read_text().splitlines()
    texts = {f"demo_{number:04d}": text for number, text in enumerate(sentences, 1)}

    # Synthesis leaves the times that it used in the utterance, so the labels fit the audio exactly.
    script = ["(voice_cmu_us_slt_arctic_hts)"]
    for name, text in texts.items():
        script += [
            f"(set! utt (utt.synth (Utterance Text {quoted(text)})))",
            f'(utt.save.wave utt "{name}.wav" \'riff)',
            f'(hts_dump_feats utt hts_feats_list "{name}.lab")',
        ]
    (out / "labels").mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "speak.scm").write_text("\n".join(script))
        subprocess.run(["festival", "--batch", "speak.scm"], cwd=folder, check=True)
        for name, labels in zip(texts, text_to_labels(sentences), strict=True):
            write_audio(out / "wav" / f"{name}.flac", *read_audio(Path(folder, f"{name}.wav"), SAMPLE_RATE))
            spoken = read_labels(Path(folder, f"{name}.lab"))
            if spoken.phones != labels.phones:
                raise SystemExit(f"{name}: Festival spoke other phones than it labelled")
            # Festival keeps times in single precision; the voice's own are whole frames of 5 ms.
            rows = np.loadtxt(Path(folder, f"{name}.lab"), usecols=(0, 1), comments=None)
            durations = np.diff(np.rint(rows / 50_000).astype(int))
            write_labels(out / "labels" / f"{name}.lab", Labels(labels.contexts, durations))
    (out / "txt.done.data").write_text(
        "".join(f"( {name} {quoted(text)} )\n" for name, text in texts.items())
    )


if __name__ == "__main__":
    main()

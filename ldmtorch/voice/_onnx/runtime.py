"""Speaking from an exported voice, through onnxruntime."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ldmtorch._files import StrPath, check_format
from ldmtorch.errors import InputError
from ldmtorch.speech import Stream, VocoderSettings
from ldmtorch.voice._file_kinds import is_torch_voice
from ldmtorch.voice._onnx import file
from ldmtorch.voice._options import Options
from ldmtorch.voice._plan import Plan
from ldmtorch.voice._speaker import Speaker

# Protobuf holds no more.
_MAX_BYTES = 2**31


def open_session(model: bytes) -> Any:
    """An onnxruntime session. From bytes, a graph cannot name other files to read."""
    onnxruntime = file.import_extra("onnxruntime")
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4  # Failures arrive as exceptions, and are reported once.
    # The products are too small to share among threads, and an arena would hold memory that WORLD needs.
    options.intra_op_num_threads, options.enable_cpu_mem_arena = 1, False
    return onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"], enable_fallback=0)


def first_line(error: BaseException) -> str:
    """The start of what the deepest cause of an error says."""
    while error.__cause__ is not None:
        error = error.__cause__
    return (str(error).strip() or type(error).__name__).splitlines()[0][:200]


class ExportedVoice(Speaker):
    """A voice that `export` wrote. It speaks like a `Voice`, and imports no torch, Numba or Lightning.

    Attributes:
        settings: the vocoder's settings.
        questions: what turns labels into the graph's input.
        phones: the phones heard in training.
        language: how it reads text; None for Festival's English.
    """

    def __init__(self, session: Any, header: dict[str, Any]) -> None:
        self._session, self.num_states = session, int(header["num_states"])
        self._adopt(header)
        speakers = header.get("speakers", {})
        self._settings = {name: VocoderSettings.from_dict(own["vocoder"]) for name, own in speakers.items()}
        self.speakers = tuple(speakers)
        self.speaker = self.speakers[0] if len(speakers) == 1 else None
        self._own_streams = {name: Stream(**values) for name, values in header.get("streams", {}).items()}
        self._has_audio = not header.get("streams_only")

    @classmethod
    def load(cls, path: StrPath) -> "ExportedVoice":
        """Load a `.onnx` file that `export` wrote."""
        if is_torch_voice(path):
            raise InputError(
                f"{path}: a voice for PyTorch, not an exported one; open it with `Voice.load`, "
                "or make an ONNX file of it with `ldmtorch export`"
            )
        if not Path(path).is_file():
            raise InputError(f"{path}: no such voice file")
        if Path(path).stat().st_size >= _MAX_BYTES:
            raise InputError(f"{path}: larger than an ONNX file can be (2 GiB)")
        stored = Path(path).read_bytes()
        try:
            session = open_session(stored)
            metadata = session.get_modelmeta().custom_metadata_map
        except InputError:
            raise
        except Exception as error:  # The errors of onnxruntime share no narrower base.
            raise InputError(f"{path}: not an ONNX file, or a damaged one ({first_line(error)})") from None
        if file.HEADER_KEY not in metadata:
            raise InputError(f"{path}: an ONNX model, but not a voice; make one with `ldmtorch export`")
        try:
            header = json.loads(metadata[file.HEADER_KEY])
            check_format(header, "exported voice", file.FORMAT_VERSION, path)
            if file.CHECKSUM_KEY in metadata and not file.is_intact(stored):
                raise InputError(f"{path}: damaged, or changed since it was exported (the checksum differs)")
            return cls(session, header)
        except InputError:
            raise
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path}: a damaged voice ({first_line(error)})") from None

    def _become(self, speaker: str) -> None:
        self.speaker, self.settings = speaker, self._settings[speaker]

    def _check(self, options: Options) -> None:
        if refused := options.given("method", "rho", "pitch", "vary_intonation", "retake"):
            name = f"method {options.method!r}" if refused[0] == "method" else refused[0]
            raise InputError(f"an exported voice gives only the mean; {name} needs the torch voice")
        super()._check(options)

    def _frames(self, plans: Sequence[Plan], options: Options) -> Iterator[np.ndarray]:
        for plan in plans:
            yield self._run(self.questions.answer(plan.labels.contexts), plan.durations)[0]

    def _expected_durations(self, phones: tuple[str, ...], answers: np.ndarray) -> np.ndarray:
        one_frame = np.zeros((len(answers), self.num_states), np.int64)
        one_frame[0, 0] = 1
        return self._run(answers, one_frame)[1]

    def _run(self, answers: np.ndarray, durations: np.ndarray) -> list[np.ndarray]:
        inputs = dict(zip(file.INPUTS, (answers.astype(np.float32), durations.astype(np.int64)), strict=True))
        if self.speakers:
            inputs[file.SPEAKER_INPUT] = np.array([self.speakers.index(self.speaker)], np.int64)
        try:
            return self._session.run(file.OUTPUTS, inputs)
        except Exception as error:  # As in `load`.
            raise InputError(f"the exported voice failed to run ({first_line(error)})") from None

"""Features in other tools' files: Merlin's raw floats and HTK parameter files."""

import struct
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ldmtorch._files import StrPath, find_files, write_bytes
from ldmtorch.errors import InputError
from ldmtorch.speech._labels.segments import TICKS_PER_FRAME
from ldmtorch.speech._signal.features import Features, VocoderSettings, interpolate_log_f0

MAX_FEATURE_BYTES = 256 * 2**20
UNVOICED = -1e10
STREAMS = (".mgc", ".lf0", ".bap")
COMBINED = (".cmp", ".htk")

_HTK_HEADER = struct.Struct(">iiHH")
_HTK_USER, _HTK_COMPRESSED, _HTK_CHECKSUM = 9, 0o2000, 0o10000


def read_feature_bytes(path: StrPath) -> bytes:
    """The contents of a file of features."""
    try:
        if Path(path).stat().st_size > MAX_FEATURE_BYTES:
            raise InputError(
                f"{path}: larger than the limit of {MAX_FEATURE_BYTES // 2**20} MiB for features"
            )
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def _htk_size(data: bytes) -> int | None:
    """The size that the file's first bytes promise, if they can be an HTK header."""
    if len(data) < _HTK_HEADER.size:
        return None
    rows, period, row_bytes, kind = _HTK_HEADER.unpack_from(data)
    if not (0 <= rows < 2**24 and 0 < period <= 10**7 and row_bytes and kind & 0o77 <= 11):
        return None
    return _HTK_HEADER.size + rows * row_bytes + (2 if kind & _HTK_CHECKSUM else 0)


def parse_htk(data: bytes, path: StrPath) -> tuple[np.ndarray, int]:
    """The frames in an HTK file's contents, and their period in units of 100 ns."""
    if (size := _htk_size(data)) is None:
        raise InputError(f"{path}: not an HTK parameter file")
    if size != len(data):
        raise InputError(f"{path}: its HTK header promises {size} bytes, and it has {len(data)}")
    rows, period, row_bytes, kind = _HTK_HEADER.unpack_from(data)
    body = data[_HTK_HEADER.size : _HTK_HEADER.size + rows * row_bytes]
    compressed = kind & _HTK_COMPRESSED
    if kind & 0o77 in (0, 5, 10) or row_bytes % (2 if compressed else 4) or (compressed and rows < 4):
        raise InputError(f"{path}: this kind of HTK file ({kind:#o}) does not hold floating-point features")
    if not compressed:
        return np.frombuffer(body, ">f4").reshape(rows, row_bytes // 4).astype(np.float32), period
    # Two rows of floats, which count as four frames, undo the scaling to 16 bits.
    scale, offset = np.frombuffer(body[: 4 * row_bytes], ">f4").reshape(2, -1)
    values = np.frombuffer(body[4 * row_bytes :], ">i2").reshape(rows - 4, row_bytes // 2)
    with np.errstate(all="ignore"):
        return ((values + offset) / scale).astype(np.float32), period


def read_htk(path: StrPath) -> tuple[np.ndarray, float]:
    """Read an HTK parameter file, plain or compressed: float32 [T, D], and the seconds between frames."""
    matrix, period = parse_htk(read_feature_bytes(path), path)
    return matrix, period / 1e7


def write_htk(path: StrPath, matrix: np.ndarray, frame_period: float = VocoderSettings.frame_period) -> None:
    """Write [T, D] as an HTK parameter file of kind USER."""
    matrix = np.asarray(matrix)
    if matrix.ndim != 2 or not 0 < matrix.shape[1] < 2**13:
        raise ValueError(f"matrix must have shape [T, D] with D from 1 to 8191, got {list(matrix.shape)}")
    if not 1e-7 <= frame_period <= 1:
        raise ValueError(f"frame_period must be a fraction of a second, got {frame_period}")
    header = _HTK_HEADER.pack(len(matrix), round(frame_period * 1e7), 4 * matrix.shape[1], _HTK_USER)
    write_bytes(path, header + matrix.astype(">f4").tobytes())


def _read_matrix(path: Path, widths: tuple[int, ...]) -> np.ndarray:
    """A file with an HTK header and any of these widths, or a raw one with the first."""
    data = read_feature_bytes(path)
    if _htk_size(data) == len(data) or path.suffix.lower() == ".htk":
        matrix, period = parse_htk(data, path)
        if period != TICKS_PER_FRAME:
            raise InputError(f"{path}: its frames are {period / 1e4:g} ms apart, and must be 5 ms")
        if matrix.shape[1] not in widths:
            expected = " or ".join(map(str, widths))
            raise InputError(f"{path}: has {matrix.shape[1]} columns, and these settings need {expected}")
    elif len(data) % (4 * widths[0]):
        raise InputError(
            f"{path}: {len(data)} bytes ({len(data) / 4:.12g} floats) "
            f"do not divide into frames of {widths[0]} floats"
        )
    else:
        matrix = np.frombuffer(data, "<f4").reshape(-1, widths[0])
    if not len(matrix):
        raise InputError(f"{path}: holds no frames")
    return matrix


def _checked(streams: list[np.ndarray], paths: list[Path], settings: VocoderSettings) -> Features:
    mcep, log_f0, bap = streams
    # Merlin's tools disagree by a frame or two at the end.
    if max(map(len, streams)) - min(map(len, streams)) > 5:
        raise InputError(
            f"{paths[0]}: {len(mcep)} frames of {settings.num_mcep} mel-cepstra, but {len(log_f0)} of log F0 "
            f"and {len(bap)} of {settings.num_bap} aperiodicities; do the preset and the sample rate fit?"
        )
    frames = min(map(len, streams))
    mcep, log_f0, bap = mcep[:frames], log_f0[:frames, 0], bap[:frames]
    voiced = ~(log_f0 <= 0)
    for path, values, limit, kind in zip(
        paths,
        (mcep, log_f0[voiced], bap),
        (1e3, 10, 1e3),
        ("mel-cepstra", "log F0", "aperiodicity"),
        strict=True,
    ):
        if len(odd := values[~(np.abs(values) < limit)]):
            raise InputError(f"{path}: {odd[0]:g} cannot be {kind}; are these little-endian 32-bit floats?")
    return Features(mcep.copy(), interpolate_log_f0(log_f0, voiced, settings), voiced, bap.copy())


def _statics(targets: np.ndarray, m: int, a: int, path: Path) -> np.ndarray:
    """mcep, log F0, bap and voicing, out of Merlin's targets, in which each stream is followed by its deltas.

    Its versions put the voicing flag before log F0, after it, or last.
    """
    for flag in (3 * m, 3 * m + 3, targets.shape[1] - 1):
        if np.isin(targets[:, flag], (0, 1)).all():
            streams = np.delete(targets, flag, axis=1)[:, np.r_[:m, 3 * m, 3 * m + 3 : 3 * m + 3 + a]]
            return np.column_stack([streams, targets[:, flag]])
    raise InputError(f"{path}: has no voicing column of zeros and ones; are these normalised targets?")


def read_feature_files(files: Mapping[str, Path], settings: VocoderSettings) -> Features:
    """One utterance's features, from its files by suffix: three streams, or one file with them all."""
    m, a = settings.num_mcep, settings.num_bap
    combined = next((files[suffix] for suffix in COMBINED if suffix in files), None)
    missing = [suffix for suffix in STREAMS if suffix not in files]
    if not missing:
        paths = [files[suffix] for suffix in STREAMS]
        streams = [_read_matrix(path, (width,)) for path, width in zip(paths, (m, 1, a), strict=True)]
        return _checked(streams, paths, settings)
    if combined is None:
        raise InputError(f"{next(iter(files.values()))}: has no {' or '.join(missing)} file of the same name")
    matrix = _read_matrix(combined, (3 * (m + 1 + a) + 1, m + 1 + a, m + a + 2))
    if matrix.shape[1] > m + a + 2:
        matrix = _statics(matrix, m, a, combined)
    log_f0 = matrix[:, m : m + 1]
    if matrix.shape[1] == m + a + 2:
        log_f0 = np.where(matrix[:, -1:] > 0.5, log_f0, UNVOICED)
    return _checked([matrix[:, :m], log_f0, matrix[:, m + 1 : m + 1 + a]], [combined] * 3, settings)


def find_feature_files(folder: StrPath, problems: list[str]) -> dict[str, dict[str, Path]]:
    """Each utterance's feature files by suffix, from a folder and its subfolders."""
    found: dict[str, dict[str, Path]] = {}
    for suffixes in (STREAMS, COMBINED):
        for suffix in suffixes:
            for name, path in find_files(folder, (suffix,), None, problems).items():
                found.setdefault(name, {})[suffix] = path
        if found:
            return dict(sorted(found.items()))
    raise InputError(f"{folder}: not a prepared corpus, and has no {', '.join(STREAMS + COMBINED)} files")


def read_merlin_features(stem: StrPath, settings: VocoderSettings) -> Features:
    """Read `stem.mgc`, `stem.lf0` and `stem.bap`: raw little-endian floats, or with HTK headers."""
    return read_feature_files({suffix: Path(f"{Path(stem)}{suffix}") for suffix in STREAMS}, settings)


def write_merlin_features(stem: StrPath, features: Features) -> None:
    """Write `stem.mgc`, `stem.lf0` (-1e10 where unvoiced) and `stem.bap` as raw little-endian floats."""
    streams = (features.mcep, np.where(features.voiced, features.log_f0, UNVOICED), features.bap)
    for suffix, values in zip(STREAMS, streams, strict=True):
        write_bytes(f"{Path(stem)}{suffix}", values.astype("<f4").tobytes())

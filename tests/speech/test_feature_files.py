import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ldmtorch.errors import InputError
from ldmtorch.speech import (
    Features,
    VocoderSettings,
    read_htk,
    read_labels,
    read_merlin_features,
    write_htk,
    write_merlin_features,
)
from ldmtorch.speech._corpus.feature_files import read_feature_files

SETTINGS = VocoderSettings()


@pytest.fixture
def features(tmp_path):
    mcep = np.random.default_rng(0).normal(size=(20, 60))
    voiced = (np.arange(20) < 5) | (np.arange(20) > 9)
    features = Features(mcep, np.linspace(5, 5.3, 20), voiced, -abs(mcep[:, :1]))
    write_merlin_features(tmp_path / "a.1", features)
    return features


def test_merlins_files_round_trip(tmp_path, features):
    assert (np.fromfile(tmp_path / "a.1.lf0", "<f4")[5:10] == np.float32(-1e10)).all()
    np.testing.assert_allclose(
        read_merlin_features(tmp_path / "a.1", SETTINGS).to_matrix(), features.to_matrix(), 1e-6
    )


def test_streams_may_have_htk_headers_or_share_a_file(tmp_path, features):
    write_htk(tmp_path / "a.1.mgc", features.mcep)
    write_htk(tmp_path / "a.htk", features.to_matrix())
    for read in (
        read_merlin_features(tmp_path / "a.1", SETTINGS),
        read_feature_files({".htk": tmp_path / "a.htk"}, SETTINGS),
    ):
        np.testing.assert_allclose(read.to_matrix(), features.to_matrix(), 1e-6)


@pytest.mark.parametrize("flag", [180, 183, 186])
def test_merlins_targets_in_any_order(tmp_path, features, flag):
    streams = [
        np.hstack([each, each / 7, each / 9])
        for each in (features.mcep, features.log_f0[:, None], features.bap)
    ]
    np.insert(np.hstack(streams), flag, features.voiced, axis=1).astype("<f4").tofile(tmp_path / "a.cmp")
    read = read_feature_files({".cmp": tmp_path / "a.cmp"}, SETTINGS)
    np.testing.assert_allclose(read.to_matrix(), features.to_matrix(), 1e-6)


def test_streams_agree_with_merlins_own_targets(corpora):
    demo, name = corpora / "merlin_slt_demo", "arctic_a0006"
    streams = read_feature_files({f".{k}": demo / f"{k}/{name}.{k}" for k in ("mgc", "lf0", "bap")}, SETTINGS)
    targets = read_feature_files(
        {".cmp": demo / f"golden/merlin_2016/nn_mgc_lf0_vuv_bap_187/{name}.cmp"}, SETTINGS
    )
    spoken = streams[read_labels(demo / f"label_state_align/{name}.lab").speech_frames]
    for stream in ("mcep", "voiced", "bap", "f0"):
        np.testing.assert_allclose(getattr(spoken, stream), getattr(targets, stream), 1e-6)


@pytest.mark.parametrize(
    ("suffix", "change", "message"),
    [
        ("mgc", lambda data: data[:-8], r"4792 bytes \(1198 floats\) do not divide into frames of 60"),
        ("mgc", lambda data: data[:2400], "10 frames of 60 mel-cepstra, but 20 of log F0"),
        ("bap", lambda data: b"", "holds no frames"),
        ("mgc", lambda data: np.frombuffer(data, "<f4").byteswap().tobytes(), "little-endian"),
        ("lf0", lambda data: np.full(20, 180, "<f4").tobytes(), "180 cannot be log F0"),
        ("lf0", lambda data: np.full(20, np.nan, "<f4").tobytes(), "nan cannot be log F0"),
        ("lf0", lambda data: struct.pack(">iihh", 20, 100000, 4, 9) + data, "10 ms apart"),
        ("lf0", lambda data: struct.pack(">iihh", 10, 50000, 8, 9) + data, "has 2 columns"),
    ],
)
def test_bad_files_are_named_with_their_numbers(tmp_path, features, suffix, change, message):
    path = tmp_path / f"a.1.{suffix}"
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(InputError, match=f"a.1.{suffix}: .*{message}"):
        read_merlin_features(tmp_path / "a.1", SETTINGS)


@pytest.mark.parametrize(("name", "frames"), [("file.htk", 623), ("file8k.htk", 1248)])
def test_htks_own_files(corpora, name, frames):
    path = corpora / "formats/htk" / name
    matrix, period = read_htk(path)
    assert (matrix.shape, period) == ((frames, 39), 0.01)
    np.testing.assert_array_equal(matrix.ravel(), np.fromfile(path, ">f4", offset=12))


def test_compressed_htk_with_a_checksum(tmp_path):
    header = struct.pack(">iihh", 4 + 2, 50000, 4, 9 | 0o2000 | 0o10000)
    (tmp_path / "a").write_bytes(header + struct.pack(">4f4h2x", 10, 100, 5, 0, 15, 100, -5, -300))
    assert read_htk(tmp_path / "a")[0].tolist() == [[2, 1], [0, -3]]


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(st.integers(-1, 6), st.integers(0, 9), st.sampled_from([0, 6, 9, 0o2011, 0o77]), st.integers(-2, 2))
def test_any_htk_header_gives_a_matrix_or_an_input_error(tmp_path_factory, rows, row_bytes, kind, excess):
    path = tmp_path_factory.getbasetemp() / "any.htk"
    path.write_bytes(
        struct.pack(">iihh", rows, 50000, row_bytes, kind) + bytes(max(0, rows * row_bytes + excess))
    )
    try:
        matrix, _ = read_htk(path)
    except InputError as error:
        assert "any.htk: " in str(error)
    else:
        assert len(matrix) == rows - (4 if kind == 0o2011 else 0)

import numpy as np
import pytest
import soundfile

from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech import Stream, build_corpus, write_htk
from tests.speech.signals import label_text, vowel

pytestmark = pytest.mark.filterwarnings("error::ldmtorch.errors.InputWarning")

FRAMES = (400, 530, 610, 470, 720)


def sensors(seconds):
    return np.stack([np.sin(2 * np.pi * seconds), 50 + 3 * seconds, 1e-3 * np.cos(5 * seconds)], axis=1)


def write(folder, rate=100.0, save=np.save, extra=1):
    for kind in ("labels", "ema"):
        (folder / kind).mkdir()
    for index, frames in enumerate(FRAMES):
        (folder / f"labels/u{index}.lab").write_text(label_text(frames=(10, 30, frames - 50, 10)))
        save(folder / f"ema/u{index}", sensors(np.arange(int(frames / 200 * rate) + extra) / rate))
    return folder


def build(folder, key="ema", **options):
    streams = {key: folder / "ema"}
    return build_corpus(None, folder / "labels", folder / "corpus", streams=streams, jobs=1, **options)


@pytest.mark.parametrize("extra", [1, -2])
@pytest.mark.parametrize("rate", [200, 100, 80, 62.5, 22050 / 256, 93.75, 500, 1250])
def test_a_stream_comes_to_our_rate_and_goes_back_to_its_own(tmp_path, rate, extra):
    corpus = build(write(tmp_path, rate, extra=extra))
    assert corpus.streams == {"ema": Stream(3, 1 / rate)}
    utterance = corpus["u1"]
    assert utterance.features is None
    ours = utterance.streams["ema"]
    np.testing.assert_allclose(ours[1:-15], sensors(np.arange(530) / 200)[1:-15], atol=2e-3)
    back = corpus.streams["ema"].restore(ours)
    assert len(back) == round(530 / 200 * rate)
    inside = slice(int(0.1 * rate), int(2.5 * rate))
    np.testing.assert_allclose(back[inside], np.load(tmp_path / "ema/u1.npy")[inside], atol=3e-3)


@pytest.mark.parametrize("rate", [100, 22050 / 220])
def test_a_hop_that_was_cut_to_whole_samples_is_told_from_a_round_one(tmp_path, rate):
    for kind in ("labels", "ema"):
        (tmp_path / kind).mkdir()
    for frames in range(300, 2000, 171):
        (tmp_path / f"labels/u{frames}.lab").write_text(label_text(frames=(10, 30, frames - 50, 10)))
        np.save(tmp_path / f"ema/u{frames}", sensors(np.arange(int(frames / 200 * rate) + 1) / rate))
    assert build(tmp_path, sample_rate=22050).streams == {"ema": Stream(3, 1 / rate)}


def test_a_fast_stream_does_not_alias(tmp_path):
    write(tmp_path, 1000, lambda path, values: np.save(path, np.cos(0.4 * np.pi * np.arange(len(values)))))
    assert np.abs(build(tmp_path)["u0"].streams["ema"][1:]).max() < 1e-3


@pytest.mark.parametrize(
    ("save", "transposed"),
    [
        (lambda path, values: write_htk(f"{path}.htk", values, 0.01), False),
        (lambda path, values: np.save(path, values.T), True),
        (lambda path, values: np.save(path, values.T[None].astype(">f4")), True),
        (lambda path, values: [np.save(f"{path}.{name}", values) for name in ("ema", "mel")], False),
    ],
)
def test_other_layouts_read_alike(tmp_path, save, transposed):
    corpus = build(write(tmp_path, save=save))
    assert corpus.streams["ema"] == Stream(3, 0.01, transposed)
    frames = corpus["u0"].streams["ema"]
    np.testing.assert_allclose(frames, sensors(np.arange(400) / 200), atol=1e-3)
    assert corpus.streams["ema"].restore(frames).shape == ((3, 200) if transposed else (200, 3))


def test_an_unusual_rate_is_told_and_can_be_stated(tmp_path):
    write(tmp_path, 143)
    with pytest.warns(InputWarning, match=r"14[23].* frames a second.*--stream ema@RATE="):
        build(tmp_path)
    assert build(tmp_path, "ema@143").streams["ema"].frame_period == 1 / 143


def test_lost_values_stay_lost_and_leave_the_statistics(tmp_path):
    write(tmp_path)
    values = np.load(tmp_path / "ema/u0.npy")
    values[50:60, 0] = values[:, 2] = np.nan
    np.save(tmp_path / "ema/u0.npy", values)
    corpus = build(tmp_path)
    lost = np.isnan(corpus["u0"].streams["ema"])
    assert lost[100:119, 0].all() and lost[:, 0].sum() <= 21 and not lost[:, 1].any() and lost[:, 2].all()
    train = np.concatenate([corpus[name].streams["ema"] for name in corpus.splits["train"]], dtype=float)
    np.testing.assert_allclose(corpus.statistics.feature_mean, np.nanmean(train, axis=0), rtol=1e-5)
    np.testing.assert_allclose(corpus.statistics.feature_std, np.nanstd(train, axis=0), rtol=1e-5)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (np.zeros((266, 4)), "u1.npy: has 4 values a frame, and most files of ema have 3"),
        (np.zeros((200, 3)), r"u1.npy: has 200 frames .*u1.lab needs 265"),
        (np.zeros((530, 3)), r"u1.npy: has 530 frames .*u1.lab needs 265"),
        (np.full((266, 3), -np.inf), "u1.npy: holds -inf"),
        (np.zeros((266, 3), complex), "u1.npy: expected real numbers"),
        (np.zeros((0, 3)), "u1.npy: expected real numbers"),
        (np.array([{}]), "u1.npy: not a whole .npy file"),
        (b"\x93NUMPY\x01", "u1.npy: not a whole .npy file"),
        (None, "u1 has no ema stream"),
    ],
)
def test_a_bad_file_is_named_and_can_be_left_out(tmp_path, contents, message):
    path = write(tmp_path) / "ema/u1.npy"
    path.unlink()
    if contents is not None:
        path.write_bytes(contents) if isinstance(contents, bytes) else np.save(path, contents)
    with pytest.raises(InputError, match=message):
        build(tmp_path)
    with pytest.warns(InputWarning, match=message):
        assert list(build(tmp_path, skip_invalid=True)) == ["u0", "u2", "u3", "u4"]


@pytest.mark.parametrize("key", ["mcep", "a.b", "", "ema@0", "ema@fast"])
def test_a_bad_name_is_refused(tmp_path, key):
    with pytest.raises(InputError, match=r"^stream "):
        build(write(tmp_path), key)


def test_streams_lie_beside_worlds_and_follow_their_files(tmp_path):
    for kind in ("wav", "labels", "ema"):
        (tmp_path / kind).mkdir()
    soundfile.write(tmp_path / "wav/u.wav", vowel(), 16000)
    (tmp_path / "labels/u.lab").write_text(label_text())
    folders = [tmp_path / name for name in ("wav", "labels", "corpus")]
    fingerprints = set()
    for level in (1, 2):
        np.save(tmp_path / "ema/u.npy", np.full((41, 2), level))
        corpus = build_corpus(*folders, streams={"ema": tmp_path / "ema"})
        utterance = corpus["u"]
        assert list(corpus.streams) == list(utterance.streams) == ["mcep", "log_f0", "bap", "ema"]
        assert (utterance.to_matrix()[:, 62:64] == level).all() and len(corpus.statistics.feature_std) == 64
        fingerprints.add(corpus.fingerprint)
    plain = build_corpus(*folders)
    np.testing.assert_array_equal(plain["u"].to_matrix(), utterance.features.to_matrix())
    assert len(fingerprints | {plain.fingerprint}) == 3 and not list(plain.root.glob("streams/*"))


@pytest.mark.parametrize("rate", [80, 93.75, 500])
def test_streams_that_run_past_their_labels_leave_a_doubt_that_is_told(tmp_path, rate):
    past = iter([0.12, 0.03, 0.2, 0.09, 0.15])

    def save(path, values):
        np.save(path, sensors(np.arange(len(values) + round(next(past) * rate)) / rate))

    write(tmp_path, rate, save)
    with pytest.warns(InputWarning, match=f"taken as {rate:g} frames a second.*doubt"):
        build(tmp_path)

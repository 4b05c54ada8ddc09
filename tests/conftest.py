import os
from pathlib import Path

import pytest
import torch

# Unless this is set before onnxruntime is imported, it reports its use over the network.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _validate_args():
    # torch.compile turns the default off for the rest of the process.
    torch.distributions.Distribution.set_default_validate_args(True)


@pytest.fixture(scope="session")
def corpora():
    """The folder of real speech that `LDMTORCH_CORPORA` names. CONTRIBUTING.md says what it holds."""
    if not (folder := os.environ.get("LDMTORCH_CORPORA")):
        pytest.skip("needs real speech: set LDMTORCH_CORPORA")
    if not Path(folder).is_dir():
        pytest.fail(f"LDMTORCH_CORPORA names {folder}, which is not a folder")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def recordings(tmp_path_factory):
    """Ten demo recordings: `wav/`, `labels/` and `txt.done.data`. Read-only."""
    from tests import tiny

    return tiny.copy_recordings(tmp_path_factory.mktemp("recordings"))


@pytest.fixture(scope="session")
def tiny_corpus(recordings, tmp_path_factory):
    """The folder of those recordings, prepared and split 7/1/2. Read-only."""
    from ldmtorch.voice import prepare

    out = tmp_path_factory.mktemp("prepared") / "corpus"
    prepare(audio=recordings / "wav", labels=recordings / "labels", out=out, validation=1, test=2, jobs=1)
    return out


@pytest.fixture(scope="session")
def tiny_run(tiny_corpus, tmp_path_factory):
    """The folder of a small causal hybrid, trained on `tiny_corpus`. Read-only."""
    import json

    from ldmtorch.training import fit
    from tests import tiny

    folder = tmp_path_factory.mktemp("trained")
    (folder / "tiny.yaml").write_text(json.dumps(tiny.config(epochs=6)))
    return fit(folder / "tiny.yaml", tiny_corpus, folder / "hybrid").root


@pytest.fixture(scope="session")
def duet(tmp_path_factory):
    """The files of two speakers, with a stream of their own. Read-only."""
    from tests import tiny

    return tiny.write_duet(tmp_path_factory.mktemp("duet"))


@pytest.fixture(scope="session")
def duet_corpus(duet):
    """The folder of those files, prepared and split 2/1/1 for each speaker. Read-only."""
    from tests import tiny

    return tiny.prepare_duet(duet, duet / "corpus").root


@pytest.fixture(scope="session")
def mute_corpus(duet):
    """The same without the audio. Read-only."""
    from tests import tiny

    return tiny.prepare_duet(duet, duet / "mute", audio=False).root

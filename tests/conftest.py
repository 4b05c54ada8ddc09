from pathlib import Path

import pytest
import torch

CORPORA = Path(__file__).resolve().parents[2] / "shared" / "corpora"


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def corpora():
    """Real speech data, which is not part of the repository."""
    if not CORPORA.is_dir():
        pytest.skip("needs the real speech data in ../shared/corpora")
    return CORPORA

import pytest

from ldmtorch.speech import Corpus
from ldmtorch.training import fit

QUIET = {"trainer.enable_progress_bar": False, "data.min_batches": 3, "data.max_utterances": 4}


@pytest.fixture(scope="session")
def small_corpus(tiny_corpus):
    """The bundled recordings. `QUIET` trains on the first four."""
    return Corpus(tiny_corpus)


@pytest.fixture(scope="session")
def trained(small_corpus, tmp_path_factory):
    """Trains a shipped config, once for each set of arguments of `ClassicalSystem`."""
    runs = {}

    def train(config, **arguments):
        key = (config, repr(arguments))
        if key not in runs:
            overrides = {f"model.init_args.{name}": value for name, value in arguments.items()}
            out = tmp_path_factory.mktemp(config)
            runs[key] = fit(config, small_corpus.root, out, overrides={**QUIET, **overrides})
        return runs[key]

    return train

"""What the first call costs in a new process, with an empty cache of kernels and with a full one."""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.measure import TWO_THREADS, Selection
from ldmtorch._tables import Code, Table

LAYERS = [
    "LDM(16, 8, latent_features=4)",
    "CriticallyDampedLDM(16, 8)",
    "TrajectoryHMM(16, 8)",
    "ARHMM(16, 8)",
]
FIRST_STEP = """
import time, torch
from ldmtorch import nn
layer, context, y = nn.{layer}, torch.randn(2, 20, 16), torch.randn(2, 20, 8)
start = time.process_time()
dist = layer(context)
(dist.mean.square().sum() - dist.log_prob(y).sum()).backward()
print(time.process_time() - start)
"""


def _time_layer(layer: str) -> list[str]:
    command = [sys.executable, "-c", FIRST_STEP.format(layer=layer)]
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache, "OMP_NUM_THREADS": "1"}
        cold, warm = (float(subprocess.check_output(command, env=environment)) for _ in range(2))
    return [Code(layer), f"{cold:.1f} s", f"{warm:.2f} s"]


def first_use(selection: Selection) -> Table:
    with ThreadPoolExecutor(2) as pool:
        rows = list(pool.map(_time_layer, filter(selection.has_row, LAYERS)))
    command = [Path(sys.executable).with_name("ldmtorch"), "--help"]
    seconds = TWO_THREADS.best(lambda: subprocess.check_output(command))
    return Table(
        ["first use of", "empty cache", "later processes"],
        [*rows, [Code("ldmtorch --help"), "", f"{seconds:.2f} s"]],
    )

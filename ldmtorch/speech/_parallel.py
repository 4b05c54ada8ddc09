"""Work on many files at once. WORLD, libsndfile and hashing release the GIL, so threads are enough."""

import os
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from tqdm import tqdm


def available_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def spread[Item](items: Sequence[Item], count: int) -> list[Item]:
    """At most `count` of the items, evenly spaced."""
    return list(items[:: max(1, -(-len(items) // count))])


def progress_map[Item, Result](
    function: Callable[[Item], Result], items: Collection[Item], description: str, jobs: int = 1
) -> Iterator[Result]:
    """`map` with a progress bar. Results come in order, and only a few are held at a time."""
    pool = ThreadPoolExecutor(jobs)
    pending: deque[Future[Result]] = deque()
    bar = tqdm(total=len(items), desc=description, unit="file", delay=1, mininterval=0.5)
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) >= 4 * jobs:
                yield pending.popleft().result()
                bar.update()
        while pending:
            yield pending.popleft().result()
            bar.update()
    finally:
        pool.shutdown(cancel_futures=True)
        bar.close()

"""Run numbered replicates, here or through joblib, with the same results either way."""

from collections.abc import Callable
from typing import TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from threadpoolctl import threadpool_limits

T = TypeVar("T")


def run_replicates(
    task: Callable[[int], T], n: int, n_jobs: int | None, advance: Callable[[int], object]
) -> list[T]:
    """Return ``[task(0), ..., task(n - 1)]``, calling ``advance`` with each number finished."""
    workers = effective_n_jobs(n_jobs)
    results: list[T] = []
    if workers == 1:
        with threadpool_limits(1):
            for index in range(n):
                results.append(task(index))
                advance(1)
        return results
    size = max(1, min(25, n // (8 * workers)))
    batches = (delayed(_run)(task, i, min(i + size, n)) for i in range(0, n, size))
    for batch in Parallel(n_jobs=n_jobs, return_as="generator", batch_size=1)(batches):
        results += batch
        advance(len(batch))
    return results


def _run(task: Callable[[int], T], start: int, stop: int) -> list[T]:
    # One BLAS thread keeps workers off each other's cores, and sums in a fixed order.
    with threadpool_limits(1):
        return [task(index) for index in range(start, stop)]

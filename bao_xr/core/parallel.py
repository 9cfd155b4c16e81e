"""Run numbered replicates, here or through joblib, with the same results either way."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from threadpoolctl import threadpool_limits

T = TypeVar("T")


@dataclass(eq=False)
class _Shipment(Generic[T]):
    """A task and its data, as the one object that every batch refers to."""

    task: Callable[[int], T]

    def __sizeof__(self) -> int:
        # joblib's Dask backend sends an argument once, not with each batch, if it seems large.
        return 1 << 20


def run_replicates(
    task: Callable[[int], T], n: int, n_jobs: int | None, advance: Callable[[int], object]
) -> list[T]:
    """Return ``[task(0), ..., task(n - 1)]``, calling ``advance`` with each number finished."""
    workers = effective_n_jobs(n_jobs)
    results: list[T] = []
    # One BLAS thread keeps workers off each other's cores, and sums in a fixed order.
    with threadpool_limits(1):
        if workers == 1:
            for index in range(n):
                results.append(task(index))
                advance(1)
            return results
        shipment, size = _Shipment(task), max(1, min(25, n // (8 * workers)))
        batches = (delayed(_run)(shipment, i, min(i + size, n)) for i in range(0, n, size))
        finished = Parallel(n_jobs=n_jobs, return_as="generator", batch_size=1)(batches)
        try:
            for batch in finished:
                results += batch
                advance(len(batch))
        finally:
            with warnings.catch_warnings():  # After Ctrl-C, joblib would list what it cancels.
                warnings.simplefilter("ignore", UserWarning)
                finished.close()
    return results


def _run(shipment: _Shipment[T], start: int, stop: int) -> list[T]:
    with threadpool_limits(1):
        return [shipment.task(index) for index in range(start, stop)]

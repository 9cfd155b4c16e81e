"""Keep a task on every worker of a Dask cluster. Imported only under joblib's Dask backend.

Dask drops the idle copies of an ordinary argument, and sends them again. A plugin is sent once,
also to workers that join later.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar
from uuid import uuid4

from distributed import WorkerPlugin, get_worker

T = TypeVar("T")


@dataclass
class _Holder(WorkerPlugin):
    task: Callable[[int], Any]


@contextmanager
def resident(client: Any, task: Callable[[int], T]) -> Iterator[Callable[[int], T]]:
    """Give a small stand-in for a task, which calls the worker's own copy."""
    name = f"bao_xr-{uuid4().hex}"
    client.register_plugin(_Holder(task), name=name)
    try:
        yield partial(_call, name)
    finally:
        client.unregister_worker_plugin(name)


def _call(name: str, index: int) -> Any:
    holder: Any = get_worker().plugins[name]
    return holder.task(index)

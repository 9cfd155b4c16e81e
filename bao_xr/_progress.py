"""A progress bar for long work."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(total: int, name: str, shown: bool) -> Iterator[Callable[[int], object]]:
    """Give a function to call with each number of steps finished."""
    if not shown:
        yield lambda done: None
        return
    from tqdm.auto import tqdm  # In a notebook this loads ipywidgets.

    with tqdm(total=total, desc=name, leave=False) as bar:
        yield bar.update

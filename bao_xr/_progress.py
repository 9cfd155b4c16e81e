"""A progress bar for long work."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

#: Takes the number of steps that have just finished.
Advance = Callable[[int], object]


def silent(done: int) -> None:
    """Tell nobody of progress."""


@contextmanager
def progress_bar(total: int, name: str, shown: bool) -> Iterator[Advance]:
    """Give a function to call with each number of steps finished."""
    if not shown:
        yield silent
        return
    from tqdm.auto import tqdm  # In a notebook this loads ipywidgets.

    with tqdm(total=total, desc=name, leave=False) as bar:
        yield bar.update

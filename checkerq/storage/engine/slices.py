"""Cuts long work into slices, each small enough to hold up nobody else."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

SLICE_BYTES = 2 << 20
SLICE_ITEMS = 500


def sliced(
    items: Iterable[T], size: Callable[[T], int], most: int = SLICE_BYTES
) -> Iterator[list[T]]:
    """The items in order, in lists of at most `most` bytes. A larger item gets a list to itself."""
    batch: list[T] = []
    total = 0
    for item in items:
        if batch and (total + size(item) > most or len(batch) == SLICE_ITEMS):
            yield batch
            batch, total = [], 0
        batch.append(item)
        total += size(item)
    if batch:
        yield batch


def first_slice(items: Iterable[T], size: Callable[[T], int], most: int = SLICE_BYTES) -> list[T]:
    return next(sliced(items, size, most), [])

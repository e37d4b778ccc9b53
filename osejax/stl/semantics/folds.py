"""Combining the samples of every window in O(n log w) or better."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from osejax.backend import fuses_loops, on_cpu
from osejax.stl.semantics.arrays import Scores, along_time
from osejax.stl.windows import Window

Parts = tuple[Scores, ...]
_WIDE, _VERY_WIDE = 16, 128  # samples; narrower windows take too few doublings to repay two scans


class Monoid(NamedTuple):
    """An associative way to join the summaries of two adjacent runs of samples.

    Attributes:
        join: Takes the earlier and the later summary, each a tuple of arrays.
        empty: The summary of no samples.
        overlaps: Whether the two runs may overlap, as they may for a minimum but not a sum.
    """

    join: Callable[[Parts, Parts], Parts]
    empty: tuple[float, ...]
    overlaps: bool = False


def fold(xp: ModuleType, monoid: Monoid, samples: Parts, window: Window) -> Parts:
    """Summarise each window. `samples` start at `window.span`, with time as their first axis."""
    if window.width == 0:
        return pad(xp, tuple(part[:0] for part in samples), monoid.empty, window.count)
    if not window.slides:
        return _fold_uneven(xp, monoid, samples, window)
    count, width = window.count, window.width
    blocks = pad(xp, samples, monoid.empty, count + width - 1)
    # A smooth until, which has two parts, depends on the order of its joins. Keep that the same.
    if xp is not np and len(samples) == 1 and _repays_scans(monoid, width):
        return _fold_by_scans(monoid, blocks, count, width)
    if monoid.overlaps:
        covered = 1
        while covered < width:
            shift = min(covered, width - covered)
            blocks, covered = _double(monoid, blocks, shift), covered + shift
        return blocks
    total: Parts = ()
    for level in range(width.bit_length()):
        if level:
            blocks = _double(monoid, blocks, 1 << level - 1)
        if width >> level & 1:
            offset = width % (1 << level)
            piece = tuple(part[offset : offset + count] for part in blocks)
            total = monoid.join(total, piece) if total else piece
    return total


def fold_all(join: Callable[[Scores, Scores], Scores], scores: Scores) -> Scores:
    """Join all samples into one, in any order, by halving.

    A CPU fuses this with the code around it and keeps NaN, as its own reductions do not.
    """
    odd = []
    while half := len(scores) // 2:
        odd += [scores[-1:]] if len(scores) % 2 else []
        scores = join(scores[:half], scores[half : 2 * half])
    return functools.reduce(join, odd, scores)


def pad(xp: ModuleType, parts: Parts, fills: tuple[float, ...], length: int) -> Parts:
    """Lengthen each part to `length` samples with its fill value."""
    return tuple(
        xp.concatenate([part, xp.full((length - len(part), *part.shape[1:]), fill, part.dtype)])
        if len(part) < length
        else part
        for part, fill in zip(parts, fills, strict=True)
    )


def _double(monoid: Monoid, blocks: Parts, shift: int) -> Parts:
    earlier = tuple(part[:-shift] for part in blocks)
    return monoid.join(earlier, tuple(part[shift:] for part in blocks))


def _repays_scans(monoid: Monoid, width: int) -> bool:
    """Joins that may overlap are quick, and doubling needs fewer of them."""
    if monoid.overlaps:
        return width >= _VERY_WIDE and fuses_loops()
    return width >= _WIDE and on_cpu()


def _fold_by_scans(monoid: Monoid, samples: Parts, count: int, width: int) -> Parts:
    """Van Herk's method: each window is the end of one block of `width` and the start of the next.

    It takes three joins for each sample, but `width` steps in turn, which would idle a GPU.
    """
    blocks = -(-count // width) + 1
    samples = pad(jnp, samples, monoid.empty, blocks * width)
    columns = tuple(part.reshape(blocks, width, *part.shape[1:]).swapaxes(0, 1) for part in samples)
    nothing: Parts = tuple(map(jnp.full_like, (part[0, 1:] for part in columns), monoid.empty))

    def backwards(later: Parts, column: Parts) -> tuple[Parts, Parts]:
        return (monoid.join(column, later),) * 2

    def forwards(earlier: Parts, column: Parts) -> tuple[Parts, Parts]:
        return monoid.join(earlier, column), earlier

    _, ends = jax.lax.scan(backwards, nothing, tuple(c[:, :-1] for c in columns), reverse=True)
    _, starts = jax.lax.scan(forwards, nothing, tuple(c[:, 1:] for c in columns))
    joined = monoid.join(ends, starts)
    return tuple(part.swapaxes(0, 1).reshape(-1, *part.shape[2:])[:count] for part in joined)


def _fold_uneven(xp: ModuleType, monoid: Monoid, samples: Parts, window: Window) -> Parts:
    """Each window takes one block for each binary digit of its size."""
    first, last = window.span
    blocks = pad(xp, samples, monoid.empty, last - first)
    total = pad(xp, tuple(part[:0] for part in samples), monoid.empty, window.count)
    position, sizes = xp.asarray(window.low - first), xp.asarray(window.sizes)
    digits = int(np.bitwise_or.reduce(window.sizes))
    for level in range(digits.bit_length()):
        if level:
            blocks = _double(monoid, blocks, 1 << level - 1)
        if digits >> level & 1:
            length = sizes & (1 << level)
            pieces = tuple(xp.take(part, position, axis=0, mode="clip") for part in blocks)
            takes = along_time(length > 0, total[0])
            joined = zip(monoid.join(total, pieces), total, strict=True)
            total = tuple(xp.where(takes, longer, same) for longer, same in joined)
            position = position + length
    return total

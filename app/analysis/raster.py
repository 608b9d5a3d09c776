"""Dense curves as pixels or as outlines.

Drawn as lines they cost by their length; like this, only by the picture's size.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

# Each curve of a layer is one bit of a pixel.
LAYER_CURVES = 16
# Qt takes time by the square of a level polygon's length.
_PIECE = 250
Places = NDArray[np.floating]


def curve_pixels(
    x: Places, y: Places, width: int, height: int, colours: tuple[int, ...], breaks: Sequence[int] = ()
) -> NDArray[np.uint32]:
    """Rows of pixels, 0 where there is no curve. Later curves cover earlier ones.

    `x` rises, and `y` has a column for each colour, up to LAYER_CURVES. Both are in pixels from the top left.
    No line leads to a point whose index is among the `breaks`.
    """
    tops, bottoms = _spans(x, _bridged(x, y), width, breaks)
    is_shown = (bottoms >= 0) & (tops < height)
    columns = np.arange(width)[:, None]
    # A bit is flipped where its curve's span begins and where it ends, and each flip runs down the column.
    flips = np.zeros((height + 1, width), np.uint16)
    flat = flips.reshape(-1)
    for rows in (tops, bottoms + 1):
        places = np.where(is_shown, rows, height).clip(0, height).astype(np.intp) * width + columns
        for bit, of_curve in enumerate(places.T):
            flat[of_curve] ^= np.uint16(1 << bit)
    # Four pixels at a time where the width allows.
    words = flips.view(np.uint64) if width % 4 == 0 else flips
    np.bitwise_xor.accumulate(words, axis=0, out=words)
    return _palette(colours).take(flips[:height], mode="clip")


def curve_outlines(
    x: Places, y: Places, width: int, height: int, thickness: float, breaks: Sequence[int] = ()
) -> Iterator[tuple[int, Places, Places]]:
    """What a square pen covers, as polygons: a curve's index, x and y. Places are as for `curve_pixels`."""
    half = thickness / 2
    tops, bottoms = _spans(x / half, _bridged(x, y), math.ceil(width / half), breaks)
    tops, bottoms = np.fmin(tops[:-1], tops[1:]) - half, np.fmax(bottoms[:-1], bottoms[1:]) + half
    for curve, (top, bottom) in enumerate(zip(tops.T, bottoms.T, strict=True)):
        known = np.flatnonzero(~np.isnan(top))
        for unbroken in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1):
            for start in range(0, len(unbroken), _PIECE):
                # Pieces overlap, or their seams would show.
                there = unbroken[start : start + _PIECE + 3]
                down = np.append(top[there], bottom[there[::-1]]).clip(-1, height + 1)
                yield curve, half * (np.append(there, there[::-1]) + 1), down


@lru_cache(maxsize=16)
def _palette(colours: tuple[int, ...]) -> NDArray[np.uint32]:
    """For each set of bits, the colour of the highest."""
    return np.repeat(np.array((0, *colours), np.uint32), (1, *(1 << bit for bit in range(len(colours)))))


def _bridged(x: Places, y: Places) -> Places:
    """A slow instrument is missing from most rows, and its curve goes from one reading to the next."""
    present = np.isfinite(y)
    if present.all():
        return y
    y = np.where(present, y, np.nan)
    for curve in np.flatnonzero(present.any(axis=0) & ~present.all(axis=0)):
        known = present[:, curve]
        y[~known, curve] = np.interp(x[~known], x[known], y[known, curve], np.nan, np.nan)
    return y


def _spans(x: Places, y: Places, width: int, breaks: Sequence[int]) -> tuple[Places, Places]:
    """The least and greatest y of each curve in each column of pixels; NaN where it does not reach."""
    edges = np.arange(width + 1)
    firsts = x.searchsorted(edges)
    after = firsts.clip(1, len(x) - 1)
    share = np.where(firsts == after, edges - x[after - 1], np.nan) / np.maximum(
        x[after] - x[after - 1], 1e-12
    )
    if len(breaks):
        share[np.isin(after, breaks)] = np.nan
    before = y[after - 1]
    at_edges = before + share.astype(y.dtype)[:, None] * (y[after] - before)
    tops, bottoms = np.fmin(at_edges[:-1], at_edges[1:]), np.fmax(at_edges[:-1], at_edges[1:])
    counts = np.diff(firsts)
    # A column holds only a few points, so this is quicker than reducing each.
    for offset in range(counts.max()):
        filled = np.flatnonzero(counts > offset)
        points = y.take(firsts[filled] + offset, axis=0)
        tops[filled] = np.fmin(tops.take(filled, axis=0), points)
        bottoms[filled] = np.fmax(bottoms.take(filled, axis=0), points)
    return tops, bottoms

"""Periodic images, in OpenMM's reduced boxes. Box vectors are the rows of (frames, 3, 3)."""

from __future__ import annotations

import itertools

import numpy as np

from ..core.linalg import diagonal
from ..core.units import Array

_NEIGHBOURS = np.array(list(itertools.product((-1, 0, 1), repeat=3)), dtype=float)


def minimum_image(vectors: Array, box: Array | None) -> Array:
    """The shortest periodic image of each of (frames, n, 3) vectors."""
    if box is None:
        return vectors
    for axis in (2, 1, 0):
        edge = box[:, None, axis]
        vectors = vectors - edge * np.round(vectors[..., axis] / edge[..., axis])[..., None]
    if box[:, [1, 2, 2], [0, 0, 1]].any():
        # In a slanted box the above is only certain within half the smallest height.
        reach = diagonal(box).min(axis=1)[:, None] / 2
        frame, which = np.nonzero(np.sum(vectors**2, axis=-1) > reach**2)
        images = vectors[frame, which, None] + _NEIGHBOURS @ box[frame]
        nearest = np.sum(images**2, axis=-1).argmin(axis=1)
        vectors[frame, which] = images[np.arange(len(frame)), nearest]
    return vectors


def made_whole(positions: Array, box: Array | None) -> Array:
    """Put each of (frames, n, 3) atoms at the image nearest to the atom before it.

    Following the list, not its first atom, also mends molecules longer than half the box.
    """
    if box is None or positions.shape[1] == 1:
        return positions
    links = minimum_image(np.diff(positions, axis=1), box)
    return np.cumsum(np.concatenate([positions[:, :1], links], axis=1), axis=1)


def reduced(box: Array) -> Array:
    """The same lower-triangular boxes, slanted by no more than half an edge."""
    box = np.tril(box).astype(float)
    for row, edge in [(2, 1), (2, 0), (1, 0)]:
        box[:, row] -= box[:, edge] * np.round(box[:, row, edge] / box[:, edge, edge])[:, None]
    return box

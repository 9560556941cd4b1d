"""The design's products in each block of a few exposures, which all sweeps of a search share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._jit.kernels import add_gram, aligned_zeros, compiled, compiled_inner, padded
from .front import Arrays, empty_front, lay_rows

__all__ = ["BLOCK", "NO_BLOCKS", "BlockProducts", "add_block", "empty_blocks", "fill_blocks"]

#: Exposures in a block. Longer blocks take less memory, but leave more at a stretch's two ends.
BLOCK = 8


class BlockProducts(NamedTuple):
    """Each block's part of a front, on its *members*: the components in view, then the counts."""

    pointer: np.ndarray  # (block + 1,) into the members
    members: np.ndarray  # their places in a front
    offsets: np.ndarray  # (block + 1,) into the sums
    sums: np.ndarray  # (band, sum): the upper triangles, row after row

    def of_band(self, band: int) -> BlockProducts:
        """One band's, as band 0."""
        return self._replace(sums=self.sums[band : band + 1])


#: For data whose products are not at hand.
NO_BLOCKS = BlockProducts(
    np.zeros(1, int), np.empty(0, np.uint32), np.zeros(1, int), np.empty((0, 0))
)


def empty_blocks(rank: np.ndarray, n_bands: int) -> BlockProducts:
    """Room for all whole blocks; ``rank`` counts the earlier exposures that saw each component."""
    in_view = np.diff(rank[::BLOCK], axis=0) > 0
    in_view = np.column_stack([in_view, np.ones(len(in_view), bool)])
    sizes = in_view.sum(axis=1)
    pointer, offsets = (np.append(0, np.cumsum(n)) for n in (sizes, sizes * (sizes + 1) // 2))
    members = np.nonzero(in_view)[1].astype(np.uint32)
    return BlockProducts(pointer, members, offsets, np.empty((n_bands, offsets[-1])))


@compiled
def fill_blocks(blocks: BlockProducts, band: int, arrays: Arrays, first: int, stop: int) -> None:
    """Work out one band's sums for the blocks ``first:stop``."""
    for b in range(first, stop):
        members = blocks.members[blocks.pointer[b] : blocks.pointer[b + 1]]
        n, column = len(members), np.empty(members[-1] + 1, np.int64)
        for i in range(n):
            column[members[i]] = i
        rows, gram = aligned_zeros(BLOCK * arrays[3].shape[1], padded(n)), empty_front(n - 1)
        lay_rows(arrays, column, b * BLOCK, (b + 1) * BLOCK, rows)
        add_gram(gram, gram, rows)
        sums = blocks.sums[band, blocks.offsets[b] :]
        for i in range(n):
            for k in range(np.uint64(i), np.uint64(n)):
                sums[k] = gram[i, k]
            sums = sums[n - i - 1 :]


@compiled_inner
def add_block(front: np.ndarray, blocks: BlockProducts, band: int, b: int) -> None:
    """Add the data of block ``b``."""
    members = blocks.members[blocks.pointer[b] : blocks.pointer[b + 1]]
    n, sums = len(members), blocks.sums[band, blocks.offsets[b] :]
    for i in range(n):
        row = front[members[i]]
        for k in range(np.uint64(i), np.uint64(n)):
            row[members[k]] += sums[k]
        sums = sums[n - i - 1 :]

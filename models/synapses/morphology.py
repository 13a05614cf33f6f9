"""The shape of a neuron, as points joined to their parents."""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

SOMA = 1
"""The SWC type of a point in the cell body."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Morphology:
    """P points, in the order and the units of their file.

    Attributes:
        parents: (P) row numbers, with −1 for a root.
        positions: (P, 3).
        radii: (P).
        types: (P) SWC's codes: 1 soma, 2 axon, 3 basal and 4 apical dendrite.
        ids: (P) as the file numbers them.
        unit: Of positions and radii, in metres.
    """

    parents: np.ndarray
    positions: np.ndarray
    radii: np.ndarray
    types: np.ndarray
    ids: np.ndarray
    unit: float = 1e-6

    def __len__(self) -> int:
        return len(self.parents)

    @property
    def roots(self) -> np.ndarray:
        """The rows with no parent. Each starts a piece that touches no other."""
        return np.flatnonzero(self.parents < 0)

    @property
    def tips(self) -> np.ndarray:
        """The rows with no child."""
        return np.setdiff1d(np.arange(len(self)), self.parents)

    @property
    def lengths(self) -> np.ndarray:
        """(P) the distance from each point to its parent; 0 for a root."""
        return np.linalg.norm(self.positions - self.positions[self.parents], axis=1) * (self.parents >= 0)

    def largest_piece(self) -> Morphology:
        """The connected piece with the most cable."""
        children = np.flatnonzero(self.parents >= 0)
        links = sparse.coo_array((np.ones(len(children)), (children, self.parents[children])), shape=(len(self),) * 2)
        piece = csgraph.connected_components(links, directed=False)[1]
        kept = piece == np.argmax(np.bincount(piece, self.lengths))
        parents = np.where(self.parents < 0, -1, np.cumsum(kept)[self.parents] - 1)
        arrays = (parents, self.positions, self.radii, self.types, self.ids)
        return Morphology(*(array[kept] for array in arrays), unit=self.unit)  # type: ignore[misc]

    def __repr__(self) -> str:
        roots = f"{len(self.roots)} roots, " * (len(self.roots) > 1)
        cable = self.lengths.sum() * self.unit * 1e6
        return f"Morphology of {len(self):,} points: {roots}{len(self.tips):,} tips, {cable:,.0f} µm of cable"

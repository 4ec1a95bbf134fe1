"""Element matrices of wide, banded systems, such as a PDE's: factorised in time linear in their width."""

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from mechfit.nlp.elements import Scheme
from mechfit.nlp.functions import Array, PointFunction
from mechfit.nlp.newton import Linearised

_NARROWEST = 20
"""Below this many unknowns in a point, dense inverses of all elements at once are faster."""


class Bands:
    """Where the entries of an element's matrix lie in LAPACK's band storage, with the points interleaved."""

    def __init__(self, scheme: Scheme, rates: PointFunction) -> None:
        self.scheme, self.kernel = scheme, rates.jacobian_entries
        width, size = scheme.width, scheme.size
        self.own = self.kernel.columns < width
        self.rows, self.columns = self.kernel.rows[self.own], self.kernel.columns[self.own]
        graph = sparse.csr_array((np.ones(len(self.rows)), (self.rows, self.columns)), shape=(width, width))
        ranks = [
            np.arange(width),
            np.argsort(reverse_cuthill_mckee(sparse.csr_matrix(graph + graph.T), symmetric_mode=True)),
        ]
        rank = min(ranks, key=lambda own: np.abs(own[self.rows] - own[self.columns]).max(initial=0))
        self.place = size * rank + np.arange(size)[:, None]
        """The place of each point's unknowns, and equations, in the band."""
        i, j = self.place[:, self.rows], self.place[:, self.columns]
        self.half = max(int(np.abs(i - j).max(initial=0)), size - 1)
        self._entries = (j * (3 * self.half + 1) + 2 * self.half + i - j).ravel()
        states = self.place[:, : scheme.n_states]
        self._constant = np.zeros((size * width, 3 * self.half + 1))
        self._constant[states[None], 2 * self.half + states[:, None] - states[None]] = scheme.derivative[:, :, None]

    @staticmethod
    def of(scheme: Scheme, rates: PointFunction) -> "Bands | None":
        if scheme.width < _NARROWEST:
            return None
        known = vars(rates).setdefault("bands", {})
        if scheme.size not in known:
            bands = Bands(scheme, rates)
            known[scheme.size] = bands if bands.half < 0.4 * scheme.size * scheme.width else None
        return known[scheme.size]


class BandedElements:
    """The factorised matrices of some elements, from the arguments of their points."""

    def __init__(self, bands: Bands, arguments: Array, lengths: Array) -> None:
        self.bands, scheme = bands, bands.scheme
        weights = scheme.weights(lengths)[:, :, bands.kernel.rows]
        entries = bands.kernel(arguments).reshape(len(lengths), scheme.size, len(bands.own)) * weights
        self.slot_jacobian = np.zeros(
            (
                len(lengths),
                scheme.size,
                scheme.width,
                bands.kernel.columns.max(initial=0) + 1 - scheme.width if not bands.own.all() else 0,
            )
        )
        self.slot_jacobian[:, :, bands.kernel.rows[~bands.own], bands.kernel.columns[~bands.own] - scheme.width] = (
            entries[:, :, ~bands.own]
        )
        entries, sizes = entries[:, :, bands.own], np.abs(arguments[:, : scheme.width])
        adder = sparse.csr_array(
            (np.ones(len(bands.rows)), (np.arange(len(bands.rows)), bands.rows)), shape=(len(bands.rows), scheme.width)
        )
        self.terms = (
            np.abs(entries).reshape(len(sizes), len(bands.rows)) * sizes[:, bands.columns]
        ) @ adder + sizes * scheme.is_state
        self._factors = []
        # In a linear model, elements of one length share their matrix.
        is_same = np.all(np.abs(np.diff(entries, axis=0)) <= 1e-13 * np.abs(entries[1:]), axis=(1, 2))
        for own, is_known in zip(entries, [False, *is_same.tolist()], strict=False):
            if not is_known:
                matrix = bands._constant.copy()
                matrix.ravel()[bands._entries] += own.ravel()
                factor, pivots, failed = dgbtrf(matrix.T, bands.half, bands.half, overwrite_ab=True)
            self._factors.append((factor * np.nan if failed else factor, pivots))

    def solve(self, element: int, right: Array, transposed: bool = False) -> Array:
        """`right` is points × width × columns."""
        bands, (factor, pivots) = self.bands, self._factors[element]
        ordered = np.empty((bands.place.size, right.shape[2]), order="F")
        ordered[bands.place] = right
        return dgbtrs(factor, bands.half, bands.half, ordered, pivots, trans=int(transposed), overwrite_b=True)[0][
            bands.place
        ]

    def linearised(self) -> Linearised:
        """Of the elements as systems of their own."""

        def solve(residual: Array) -> Array:
            parts = residual.reshape(len(self._factors), *self.bands.place.shape, 1)
            return np.reshape([self.solve(k, part) for k, part in enumerate(parts)], residual.shape)

        return Linearised(solve, self.terms)

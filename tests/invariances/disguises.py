"""One small problem, posed in ways that must not change its answer.

Every disguise has the same shapes and types, so one compiled program serves them all. The points
fill only some of the places on each side, and the others are padding.
"""

from dataclasses import dataclass

import numpy as np

from tests import helpers as h

EPSILON = 0.1
X, Y, A, B = h.clouds(n=15, m=13)
NEAR = A * (1 + 0.05 * np.cos(np.arange(15)))
BLOCKED = np.random.default_rng(1).random((15, 13)) < 0.15
OFFSETS = np.random.default_rng(2).random((2, 15))


@dataclass(frozen=True)
class Disguise:
    """How the problem is posed. Side 0 is the rows as posed, and side 1 the columns."""

    length: float = 1.0  # the unit of the coordinates
    offset: float = 0.0  # moves all points, and adds up to so much to each row and column
    mass: float = 1.0
    filler: float = 0.25  # where the padding lies
    outlier: float = 0.0  # the weight of a further point on each side, which lies at `filler`
    shuffle: int = 0  # a seed, or 0 for the original order
    swap: bool = False
    penalty: float = 0.0  # of the pairs in `BLOCKED`
    close: bool = False  # both sides have the points `X`, with nearly the same weights
    counts: tuple = (15, 13)  # points that are used from `X` and `Y`
    sizes: tuple = (h.N, h.M)

    @property
    def unit(self):
        return np.float32(self.length**2)

    @property
    def epsilon(self):
        return np.float32(EPSILON * self.unit)

    def places(self, side):
        """Where the points of a side are. An outlier is last, so it cannot be shuffled."""
        size = self.sizes[side]
        order = np.random.default_rng(self.shuffle + side).permutation(size)
        return (order if self.shuffle else np.arange(size))[: self.counts[side ^ self.swap]]

    def placed(self, side, originals, padding=0):
        """The values for a side, from those for `X` and for `Y`."""
        places = self.places(side)
        values = np.asarray(originals[side ^ self.swap])[: len(places)]
        result = np.full((self.sizes[side], *values.shape[1:]), padding, values.dtype)
        result[places] = values
        return result

    def _points(self, side):
        padding = self.filler * (1 + np.arange(self.sizes[side]) / 8)[:, None]
        padding[-1] = self.filler
        return self.length * self.placed(side, (X, X if self.close else Y), padding)

    @property
    def points(self):
        return [np.float32(self._points(side) + self.offset) for side in (0, 1)]

    @property
    def weights(self):
        weights = (self.placed(side, (A, NEAR if self.close else B)) for side in (0, 1))
        outliers = (self.outlier * np.eye(size)[-1] for size in self.sizes)
        sides = zip(weights, outliers, strict=True)
        return [np.float32(self.mass * (w / w.sum() + outlier)) for w, outlier in sides]

    @property
    def offsets(self):
        return [self.offset * self.placed(side, OFFSETS) for side in (0, 1)]

    def cost(self, rows=True, columns=True):
        """The squared distances and the penalties, with offsets on the chosen sides."""
        cost = h.distances(self._points(0), self._points(1))
        blocked = BLOCKED[: self.counts[0], : self.counts[1]]
        penalties = np.where(blocked, self.penalty, 0)
        cost[np.ix_(self.places(0), self.places(1))] += penalties.T if self.swap else penalties
        return np.float32(cost + rows * self.offsets[0][:, None] + columns * self.offsets[1])

    def plain_matrix(self, matrix):
        """The entries between `X` and `Y`."""
        matrix = np.asarray(matrix, float)[np.ix_(self.places(0), self.places(1))]
        return matrix.T if self.swap else matrix

    def plain_plan(self, plan):
        plain = self.plain_matrix(plan)
        without = np.asarray(plan)[:-1, :-1] if self.outlier else plan
        assert np.count_nonzero(without) == np.count_nonzero(plain), "the padding has mass"
        return plain / self.mass

    def plain_value(self, value, marginals=None):
        """A transport cost in the original units, less what `marginals` pay for the offsets."""
        paid = sum(map(np.dot, marginals, self.offsets)) if marginals else 0
        return (np.asarray(value, float) - paid) / (self.unit * self.mass)

    def plain_points(self, points):
        return (np.asarray(points, float) - self.offset) / self.length


# The disguises in each list must give the same answer.
INVARIANCES = {
    "units": [Disguise(), Disguise(length=1e-3), Disguise(length=1e3)],
    "offsets": [Disguise(), Disguise(offset=100.0), Disguise(offset=-30.0)],
    "mass": [Disguise(), Disguise(mass=1e-6), Disguise(mass=1e6)],
    "padding": [Disguise(), Disguise(filler=-9999.0), Disguise(filler=1e12)],
    "permutation": [Disguise(), Disguise(shuffle=1), Disguise(shuffle=3)],
    "swap": [Disguise(), Disguise(swap=True), Disguise(swap=True, shuffle=1)],
    "mirror": [Disguise(), Disguise(length=-1.0)],
    "light": [
        Disguise(),
        Disguise(outlier=1e-20, filler=1e3),
        Disguise(outlier=1e-12, filler=-30.0),
    ],
    "stray": [Disguise(), Disguise(outlier=0.02, filler=30.0), Disguise(outlier=0.05, filler=-8.0)],
    "blocking": [Disguise(penalty=np.inf), Disguise(penalty=1e3), Disguise(penalty=1e12)],
}

# Other problems, for which the invariances must hold too.
SHAPES = {"thin": {"counts": (15, 2)}, "close": {"counts": (13, 13), "close": True}}

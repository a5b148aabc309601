"""The certified unregularised cost beside POT's network simplex. The error is the relative gap."""

import jaxscreen as js
from benchmarks import data
from benchmarks.harness import Peer, race


def run(options):
    x, y = data.mixtures(options.points(5000, 100))
    cloud, found = js.PointCloud(options.array(x), options.array(y)), {}

    def simplex(*_):
        import ot

        return lambda: ot.emd2([], [], ot.dist(x, y), numItermax=10**9)

    def exact(value):
        found["exact"] = float(value)
        return 0.0

    row = race(
        f"unregularised cost, mixtures, n = {len(x)}",
        lambda: js.wasserstein(cloud),
        lambda bounds: float(1 - bounds.lower / bounds.upper),
        [Peer("POT network simplex", simplex, exact)],
        options=options,
        limit=1e-2,
        notes=lambda bounds: {"lower": float(bounds.lower), "upper": float(bounds.upper)},
    )
    row["notes"] |= found
    yield row

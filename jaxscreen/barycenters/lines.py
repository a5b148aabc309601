"""Sums along one axis of a grid with a matrix for each line, which loses nothing to underflow.

`matrices.py` falls back on these when one matrix for all lines has lost too much. Line l of input k
has the kernel

    exp(scores[k, s, l] - cost[s, t] - top[k, l, t])

from source s to target t, where `top` brings the largest entry of each target near 1.
`line_kernels` chooses one of three forms by the size of the grid:

- `_Stored` holds all entries.
- `_Computed` makes them anew in each product. It rounds the scores and `top` to whole powers of
  two, so that an entry takes no exponential.
- `_Tiles` does the same, and also skips the tiles whose entries are negligible.

In each, `forward` sums (k, s, l) values to (k, l, t). `backward` is its transpose, and may be given
fewer inputs. Unless the lines' kernels are `needed`, both return the product with the `shared`
matrix.

Sinkhorn's sums over whole lines, in `scale/grids/separable.py`, have the same entries. They differ
in being differentiable, in taking an exponential for each entry, and in having no transpose.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.device import profile
from jaxscreen.numerics.control import any_member
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits
from jaxscreen.numerics.pairwise import largest_of_pairs, last_sum_of_pairs, sum_of_pairs
from jaxscreen.numerics.trees import zeros_like_result
from jaxscreen.scale.grids.tiling import padded_to

T = TypeVar("T")
Shared = Callable[[], Array]

_WRITTEN_OUT = 16  # terms of a sum, which are then one vectorised kernel that stores none of them
# Tiles skip only entries this far below a negligible share, since scalings of exp(30) and its
# inverse can bring two entries that much closer.
_SLACK = 60
_END = 2**30  # above the index of any tile
_TILES_PER_SIDE = 16  # so many runs span a square of `Profile.group` numbers, which fits a cache
# A stage that does not need stored entries fills them with zeros. That pays up to about 50 x 50
# bins, or if there are few inputs and few stages. A coarse grid has many stages.
_INPUTS_PER_ALLOWANCE = 4  # this many inputs may store `Profile.stored_lines` entries together
_LEAST_ALLOWANCES = 2  # a fine grid may store this many times that, however few its inputs are

einsum = partial(jnp.einsum, precision="highest")
_slice = partial(lax.dynamic_slice, allow_negative_indices=False)
_paste = partial(lax.dynamic_update_slice, allow_negative_indices=False)


def _ramp(z: Array) -> Array:
    """Returns `2 ** z` at whole numbers, and straight lines between them.

    That is the float whose exponent is the whole part of z and whose mantissa is the rest, so it
    takes only a conversion to an integer.
    """
    info = jnp.finfo(z.dtype)
    bias = info.maxexp - 1
    bits = (jnp.maximum(z, -bias) * 2.0**info.nmant).astype(f"i{z.dtype.itemsize}")
    return lax.bitcast_convert_type(bits + (bias << info.nmant), z.dtype)


def _ramp_exponents(cost: Array) -> Array:
    """Returns the z with `_ramp(n + z) == 2 ** n * exp(-cost)` for every whole number n."""
    z = -jnp.minimum(cost, FORBIDDEN) / math.log(2)
    return jnp.floor(z) + (jnp.exp2(z - jnp.floor(z)) - 1)


def _either(needed: Array | bool, own: Callable[[], T], shared: Callable[[], T]) -> T:
    """Returns `own()` if the lines' kernels are needed, and otherwise `shared()`."""
    return own() if needed is True else lax.cond(needed, own, shared)


class _Stored(NamedTuple):
    """The (k, l, s, t) entries of all lines."""

    needed: Array | bool
    top: Array
    entries: Array

    @classmethod
    def of(cls, needed: Array | bool, cost: Array, scores: Array) -> "_Stored":
        def own() -> Pair:
            gains = scores.mT[..., None] - cost
            top = gains.max(2)
            return top, jnp.exp(gains - top[:, :, None])

        return cls(needed, *_either(needed, own, partial(zeros_like_result, own)))

    def forward(self, values: Array, shared: Shared) -> Array:
        return _either(self.needed, partial(einsum, "ksl,klst->klt", values, self.entries), shared)

    def backward(self, values: Array, shared: Shared) -> Array:
        def own() -> Array:
            return einsum("klt,klst->ksl", values, self.entries[: len(values)])

        return _either(self.needed, own, shared)


class _Computed(NamedTuple):
    """The entries of all lines, which each product computes anew."""

    needed: Array | bool
    exponents: Array  # (s, t): the `_ramp_exponents` of the cost
    powers: Array  # (k, s, l): the scores in base 2, rounded up to whole numbers
    top: Array  # (k, l, t): in base 2, and whole too

    @classmethod
    def of(cls, needed: Array | bool, exponents: Array, powers: Array) -> "_Computed":
        def own() -> Array:
            return jnp.ceil(largest_of_pairs(powers[..., None] + exponents[:, None], 1))

        return cls(needed, exponents, powers, _either(needed, own, partial(zeros_like_result, own)))

    def _entries(self, k: int) -> Array:
        """Returns the (k, s, l, t) entries of the first k inputs."""
        # Without the barrier, XLA would store the entries, since two products share them.
        top = lax.optimization_barrier(self.top[:k])
        return _ramp(self.powers[:k, ..., None] - top[:, None] + self.exponents[:, None])

    def forward(self, values: Array, shared: Shared) -> Array:
        def own() -> Array:
            return sum_of_pairs(self._entries(len(values)) * values[..., None], 1)

        return _either(self.needed, own, shared)

    def backward(self, values: Array, shared: Shared) -> Array:
        def own() -> Array:
            return last_sum_of_pairs(self._entries(len(values)) * values[:, None])

        return _either(self.needed, own, shared)


def _tile_shape(powers: Array) -> tuple[int, int]:
    """Returns how many lines a tile has, and how many sources and targets: 32 and 16 on a CPU."""
    length = math.isqrt(profile().group) // _TILES_PER_SIDE
    return min(powers.shape[1], 2 * length), min(powers.shape[2], length)


def _tile_counts(powers: Array) -> tuple[int, int, int, int]:
    """Returns the number of inputs, and of runs of lines, of targets and of sources."""
    groups, runs = (math.ceil(x) for x in np.divide(powers.shape[1:], _tile_shape(powers)))
    return len(powers), groups, runs, runs


def _corner(tile: Array, powers: Array) -> list[Array]:
    """Returns the (k, l, t, s) at which the tile with this flat index begins."""
    lines, length = _tile_shape(powers)
    corner = []
    for count, step in zip(_tile_counts(powers)[::-1], (length, length, lines, 1), strict=True):
        corner.append(lax.rem(tile, np.int32(count)) * step)
        tile = lax.div(tile, np.int32(count))
    return corner[::-1]


def _sums(summed: Array, kept: Array, exponents: Array, values: Array) -> Array:
    """Returns `sum_j _ramp(summed[l, j] + kept[l, i] + exponents[j, i]) * values[l, j]`."""

    def term(j: int | np.ndarray) -> Array:
        return _ramp(summed[:, j, None] + kept + exponents[j]) * values[:, j, None]

    if len(exponents) > _WRITTEN_OUT:
        return jax.vmap(term)(np.arange(len(exponents))).sum(0)
    return reduce(jnp.add, map(term, range(len(exponents))))


def _survey(exponents: Array, powers: Array) -> tuple[Array, Array]:
    """Returns `top` for one run of lines, and a flag for each of its tiles that matters."""
    lines, side = powers.shape
    length = _tile_shape(powers[None])[1]
    whole = side + -side % length
    powers = padded_to(powers, (lines, whole), -np.inf).reshape(lines, -1, length, 1)
    exponents = padded_to(exponents, (whole, whole), -np.inf).reshape(-1, length, whole)
    gains = jnp.max(powers + exponents, 2)
    top = gains.max(1, keepdims=True)
    least = (math.log(limits(top).negligible) - _SLACK) / math.log(2)
    near = gains > jnp.maximum(top + least, -FORBIDDEN / 2)
    return jnp.ceil(top[:, 0, :side]), near.reshape(*near.shape[:2], -1, length).any((0, 3)).T


class _Tiles(NamedTuple):
    """The kernels of all lines, a tile at a time.

    A tile is a run of sources and a run of targets on a few neighbouring lines. A tile at the edge
    overlaps its neighbour.

    A product starts from that with the shared matrix, and a loop adds the tiles that matter. If the
    tiles are needed, the shared matrix must be 0. If not, the loop takes no step. This avoids a
    branch, in which the shared product would get only one of a CPU's threads.
    """

    exponents: Array
    powers: Array  # (k, l, s)
    top: Array
    visits: Array  # the flat indices of the tiles that matter, and then at least one `_END`

    @classmethod
    def of(cls, needed: Array | bool, exponents: Array, powers: Array) -> "_Tiles":
        powers = powers.mT
        inputs, groups, runs, _ = _tile_counts(powers)
        shape = 1, _tile_shape(powers)[0], len(exponents)

        def survey(step: Array, found: Pair) -> Pair:
            first = step * runs**2
            corner = _corner(first, powers)[:3]
            top, matter = _survey(exponents, _slice(powers, corner, shape)[0])
            tiles = jnp.where(any_member(matter).ravel(), first + lax.iota(np.int32, runs**2), _END)
            return _paste(found[0], top[None], corner), _paste(found[1], tiles, [first])

        none = jnp.full(inputs * groups * runs**2 + 1, _END, jnp.int32)
        steps = jnp.int32(needed) * inputs * groups
        top, visits = lax.fori_loop(jnp.int32(0), steps, survey, (powers, none))
        return cls(exponents, powers, top, lax.sort(visits, is_stable=False))

    def _cut(self, array: Array, *corner: Array) -> Array:
        """Returns the tile of a (k, l, s) or (k, l, t) array that begins at this corner."""
        return _slice(array, corner, (1, *_tile_shape(self.powers)))[0]

    def _part(
        self, exponents: Array, summed: Array, kept: Array, values: Array, *corner: Array
    ) -> Array:
        """Returns a tile's share of the sums. Its corner is (line, place kept, place summed)."""
        line, row, column = corner
        _, lines, side = self.powers.shape
        group, length = kept.shape
        own = _beyond_overlap(line, group, lines)[:, None] & _beyond_overlap(column, length, side)
        exponents = _slice(exponents, (column, row), (length, length))
        sums = _sums(summed, kept, exponents, jnp.where(own, values, 0))
        return jnp.where(_beyond_overlap(row, length, side), sums, 0)

    def _add(self, part: Callable[..., tuple[Array, Sequence[Array]]], sums: Array) -> Array:
        """Returns `sums` plus each tile's share. `part(k, l, t, s)` gives it, and where it goes."""

        def add(state: Pair) -> Pair:
            visit, sums = state
            new, corner = part(*_corner(self.visits[visit], self.powers))
            return visit + 1, _paste(sums, _slice(sums, corner, (1, *new.shape)) + new, corner)

        return lax.while_loop(lambda s: self.visits[s[0]] < _END, add, (jnp.uint32(0), sums))[1]

    def forward(self, values: Array, shared: Shared) -> Array:
        def part(k: Array, line: Array, target: Array, source: Array) -> tuple[Array, list[Array]]:
            powers = self._cut(self.powers, k, line, source)
            top = self._cut(self.top, k, line, target)
            own = _slice(values, (k, source, line), (1, *top.T.shape))[0].T
            sums = self._part(self.exponents, powers, -top, own, line, target, source)
            return sums, [k, line, target]

        return self._add(part, shared())

    def backward(self, values: Array, shared: Shared) -> Array:
        exponents = self.exponents.T

        def part(k: Array, line: Array, target: Array, source: Array) -> tuple[Array, list[Array]]:
            powers = self._cut(self.powers, k, line, source)
            top = self._cut(self.top, k, line, target)
            own = jnp.where(k < len(values), self._cut(values, k, line, target), 0)
            sums = self._part(exponents, -top, powers, own, line, source, target)
            # XLA would fuse a plain transpose with the sums, and not vectorise them.
            identity = np.eye(len(sums), dtype=sums.dtype)
            return einsum("ls,lm->sm", sums, identity), [k, source, line]

        return self._add(part, shared())


def _beyond_overlap(start: Array, length: int, size: int) -> Array:
    """Returns which places of a run are its own, when one past the edge is moved back inside."""
    return lax.iota(np.int32, length) >= start + length - size


Lines = _Stored | _Computed | _Tiles


def has_tiles(costs: Sequence[Array]) -> bool:
    """Returns whether a grid is too large to take all of its lines at once."""
    sizes = [len(cost) for cost in costs]
    return len(sizes) > 1 and math.prod(sizes) * sum(sizes) > profile().whole_lines


def line_kernels(
    needed: Array | bool, cost: Array, scores: Array, tiled: bool, is_coarse: bool
) -> tuple[Lines, Array, Array | float]:
    """Returns the lines' kernels, their `top`, and the part of the scores that they leave out.

    That part is what rounding to powers of two took, and the caller multiplies by its exponential.
    `cost` is (s, t) and `scores` are (k, s, l), both in units of epsilon.
    """
    allowances = max(len(scores) / _INPUTS_PER_ALLOWANCE, 0 if is_coarse else _LEAST_ALLOWANCES)
    most = profile().stored_lines * allowances
    if not tiled and scores.size * len(cost) <= most:
        stored = _Stored.of(needed, cost, scores)
        return stored, stored.top, 0.0
    binary = scores / math.log(2)
    powers = jnp.ceil(binary)
    kind = _Tiles if tiled else _Computed
    lines = kind.of(needed, _ramp_exponents(cost), powers)
    top = lines.top * math.log(2)
    rest = jnp.clip(binary - powers, -1, 0) * math.log(2)
    return lines, top, rest

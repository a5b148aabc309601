"""The fields of the profile that a measurement can decide, and how each method is forced.

A `Threshold` is a size up to which one method is used, and beyond which another is. A `Choice` is
a number that is simply better or worse, such as the size of a block.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from jaxscreen.bench.case import Case
from jaxscreen.bench.crossovers import problems
from jaxscreen.device import ALL, Profile, profile
from jaxscreen.numerics.memory import available

_BYTES_A_PAIR = 32  # the room that the library asks for before it stores a cost in float32
_STEP = 8  # from one size to the next; it doubles the side of an image


class Contest(NamedTuple):
    """One job, and the profiles that compete on it, by the names of what they do."""

    size: int
    profiles: dict[str, Profile]


def shown(value: int) -> str:
    """Returns a number of the profile as its source has it.

    >>> shown(2**27), shown(64), shown(5000), shown(ALL)
    ('2**27', '64', '5000', 'ALL')
    """
    is_power = value > 1024 and value.bit_count() == 1
    return "ALL" if value == ALL else f"2**{value.bit_length() - 1}" if is_power else str(value)


def around(value: int, count: int, step: int, least: int, most: int) -> list[int]:
    """Returns growing powers of two around `value`, or as near to it as the bounds allow.

    >>> around(64, 3, 4, 1, 1024), around(0, 3, 4, 1, 1024), around(ALL, 2, 16, 1, 1024)
    ([16, 64, 256], [1, 4, 16], [64, 1024])
    """
    span = step ** (count - 1)
    first = max(least, min(value // round(span**0.5), most // span))
    first = 2 ** (first.bit_length() - 1)
    return [size for k in range(count) if (size := first * step**k) <= max(most, first)]


def _storable(most: int) -> int:
    """Returns `most`, or the pairs of the largest cost that the library would store if less."""
    while _BYTES_A_PAIR * most > available():
        most //= 2
    return most


@dataclass(frozen=True, kw_only=True)
class Field:
    """What both kinds have. Sizes are in the field's own unit."""

    name: str
    problem: Callable[[int], Case]
    least: int
    most: int
    fixed: Mapping[str, Any] = field(default_factory=dict)  # other fields, which would interfere

    def held(self) -> int:
        """Returns the value in the profile that is in force."""
        return getattr(profile(), self.name)

    def set_to(self, value: int) -> Profile:
        """Returns the profile that is in force, with this field deciding alone."""
        return replace(profile(), **{**self.fixed, self.name: value})


@dataclass(frozen=True, kw_only=True)
class Threshold(Field):
    """The size up to which the first of two methods is used."""

    methods: tuple[str, str]
    quick: int  # a tiny size at which both methods exist
    count: int = 3  # of the sizes
    stores: bool = True  # whether a method holds arrays of that size

    def contests(self, quick: bool) -> list[Contest]:
        """Returns both methods at each size. A job's size is above half of its nominal one."""
        most = _storable(self.most) if self.stores else self.most
        step = _STEP if self.count > 2 else 2 * _STEP
        sizes = [self.quick] if quick else around(self.held(), self.count, step, self.least, most)
        below, above = self.methods
        return [Contest(k, {below: self.set_to(k), above: self.set_to(k // 2)}) for k in sizes]


@dataclass(frozen=True, kw_only=True)
class Choice(Field):
    """A number whose values all run on one job."""

    step: int  # from one value to the next
    quick: tuple[int, ...]  # tiny values
    size_for: Callable[[int], int]  # the size of a job on which the largest value still counts

    def values(self, quick: bool) -> list[int]:
        """Returns the values to try. The profile's own is among them, if it is in range."""
        if quick:
            return list(self.quick)
        held = self.held()
        values = around(held, 3, self.step, self.least, _storable(self.most))
        if values[0] <= held <= values[-1]:
            nearest = min(values, key=lambda value: abs(math.log(value / held)))
            values[values.index(nearest)] = held
        return values

    def contests(self, quick: bool) -> list[Contest]:
        """Returns the one job, with a profile for each value."""
        values = self.values(quick)
        size = _storable(self.size_for(values[-1]))
        return [Contest(size, {shown(value): self.set_to(value) for value in values})]


# A cloud in 6-D is cheap to compute and is never cut into tiles. One in 128-D is costly.
_cheap = partial(problems.cloud, dimension=6, epsilon=5e-3)
_costly = partial(problems.cloud, dimension=128, epsilon=2e-3)
_flat = partial(problems.cloud, dimension=3, epsilon=1e-3)
_STREAMED = {"stored": 0, "fewest_blocks": 1}


def _loops() -> list[Threshold | Choice]:
    steps = profile().steps_per_wait if profile().steps_per_wait > 1 else 4
    return [
        Choice(
            name="steps_per_wait",
            problem=problems.matrix,
            least=1,
            most=64,
            step=4,
            quick=(1, 4),
            size_for=lambda steps: 2**14 * steps,
            fixed={"short_step": ALL},
        ),
        Threshold(
            name="short_step",
            problem=problems.matrix,
            methods=(f"{steps} steps a wait", "one step a wait"),
            least=2**14,
            most=2**29,
            quick=2**12,
            fixed={"steps_per_wait": steps},
        ),
    ]


def _block() -> Choice:
    """Returns the limit on a pass's rows if the profile has one, and else that on its entries."""
    if profile().pass_rows < ALL:
        return Choice(
            name="pass_rows",
            problem=_cheap,
            least=4,
            most=1024,
            step=4,
            quick=(8, 64),
            size_for=lambda rows: (16 * rows) ** 2,
            fixed=_STREAMED | {"pass_block": ALL},
        )
    return Choice(
        name="pass_block",
        problem=_cheap,
        least=2**14,
        most=2**25,  # no block is larger, whatever the profile says
        step=_STEP,
        quick=(2**14, 2**16),
        size_for=lambda entries: 8 * entries,
        fixed=_STREAMED,
    )


def _kernels() -> list[Threshold | Choice]:
    return [
        Choice(
            name="group",
            problem=problems.batch,
            least=2**13,
            most=2**31,
            step=_STEP,
            quick=(2**13, 2**14),
            size_for=lambda numbers: numbers,
        ),
        Threshold(
            name="both_layouts",
            problem=problems.matrix,
            methods=("both layouts", "one layout"),
            least=2**16,
            most=2**28,
            quick=2**12,
        ),
    ]


def _clouds() -> list[Threshold]:
    """Returns the fields that choose a cloud's kernel. Their jobs are long, so they get two."""
    stored = partial(Threshold, methods=("stored", "streamed"), least=2**20, quick=2**12, count=2)
    return [
        stored(name="stored", problem=_cheap, most=2**30),
        stored(name="stored_costly", problem=_costly, most=2**30),
        Threshold(
            name="tiled",
            problem=_flat,
            methods=("without tiles", "in tiles"),
            least=2**22,
            most=2**38,
            quick=2**18,
            count=2,
            stores=False,
        ),
    ]


def _grids() -> list[Threshold]:
    product = partial(problems.grid, axes=2)
    return [
        Threshold(
            name="small_grid",
            problem=product,
            methods=("one scale", "multiscale"),
            least=2**19,  # a smaller image has no coarser one
            most=2**31,
            quick=2**18,
            stores=False,
        ),
        Threshold(
            name="whole_lines",
            problem=product,
            methods=("whole lines", "bands"),
            least=2**16,
            most=2**34,
            quick=2**13,
            stores=False,
            fixed={"small_grid": ALL},
        ),
        Threshold(
            name="stored_lines",
            problem=partial(problems.grid, axes=1),
            methods=("stored", "computed"),
            least=2**16,
            most=2**27,
            quick=2**12,
            fixed={"small_grid": ALL, "whole_lines": ALL},
        ),
    ]


def measurable() -> dict[str, Threshold | Choice]:
    """Returns the fields that `crossovers` measures under the profile in force, by name."""
    return {each.name: each for each in [*_loops(), _block(), *_kernels(), *_clouds(), *_grids()]}

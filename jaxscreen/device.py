"""What suits each kind of device: the sizes of blocks, and where one method overtakes another.

A profile decides only speed and memory, so every profile gives right answers on every device. Sizes
count numbers, not bytes. `jaxscreen-bench crossovers` measures them on the device at hand.
"""

import functools
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")

ALL = sys.maxsize


@dataclass(frozen=True)
class Profile:
    """The sizes and crossovers of one kind of device.

    Attributes:
        is_cpu: whether `numerics` words its operations for XLA's CPU back end.
        memory_share: the share of the device's memory to which the default limit rises.
        readable: the largest array that an eager call reads on the host, to pad or check it.

        block: the numbers that a loop over rows works on at once.
        pass_block: the most entries in a block of a pass over a cost.
        pass_rows: the most rows in such a block.
        fewest_blocks: into how many blocks a pass is split, if they do not get too small.
        whole_pass: the most pairs of a stored cost that a differentiated pass takes as one block.
        tiny_block: the entries of tiny matrices that `balance` sweeps at once.
        draws: the slices of a sketch that are drawn at once.
        group: the numbers that the members of a batch which run together may work on.
        pairs: the numbers in the items of the pairs that `all_pairs` takes at once.
        lanes: how many tasks of unequal length run side by side, such as a solver's starts.

        steps_per_wait: the short steps that a loop takes before it asks whether to go on.
        short_step: the most numbers that such a step works on.
        on_chip: the longest side of an assignment that one Mosaic GPU kernel solves whole.

        both_layouts: the most entries of a kernel that is stored with its transpose.
        always_stored: the pairs up to which a cloud's cost is stored, whatever memory there is.
        stored: the most pairs of a cloud whose cost is stored, if a pair is cheap to compute.
        stored_costly: the same if it is not.
        tiled: the pairs above which a cloud in a few dimensions is cut into tiles.
        small_grid: the most terms in the product of a grid that needs no multiscale start.
        whole_lines: the most such terms that are summed over whole lines, and not over bands.
        stored_lines: the most such terms that are stored, and not computed in each product.
    """

    is_cpu: bool
    memory_share: float
    readable: int

    block: int
    pass_block: int
    pass_rows: int
    fewest_blocks: int
    whole_pass: int
    tiny_block: int
    draws: int
    group: int
    pairs: int
    lanes: int

    steps_per_wait: int
    short_step: int
    on_chip: int

    both_layouts: int
    always_stored: int
    stored: int
    stored_costly: int
    tiled: int
    small_grid: int
    whole_lines: int
    stored_lines: int


# These were measured on two cores. Blocks and groups fit the cache.
CPU = Profile(
    is_cpu=True,
    memory_share=0.0,
    readable=ALL,
    block=2**18,
    pass_block=2**20,
    pass_rows=64,
    fewest_blocks=48,  # under `vmap` each member holds a block
    whole_pass=2**24,
    tiny_block=2**11,
    draws=2**7,
    group=2**16,  # a small group also waits less for its slowest member
    pairs=2**19,
    lanes=1,
    steps_per_wait=1,
    short_step=0,
    on_chip=0,
    both_layouts=0,
    always_stored=2**24,  # a streamed solve would hold a coarse problem of this size anyway
    stored=2**27,
    stored_costly=2**33,  # a dozen passes take longer than any number of sweeps on a stored kernel
    tiled=2**26,
    small_grid=2**19,  # 64 x 64 bins
    whole_lines=2**19,  # up to here they are as fast as bands, and compile sooner
    stored_lines=2**19,
)

# The fields that `crossovers` has were measured on an H100. The others follow from that card's data
# sheet: a launch or a wait for the host takes about as long as reading 2**22 numbers.
GPU = Profile(
    is_cpu=False,
    memory_share=0.5,
    readable=2**22,
    block=2**25,
    pass_block=2**25,
    pass_rows=ALL,
    fewest_blocks=1,
    whole_pass=2**25,
    tiny_block=ALL,
    draws=2**17,
    group=2**28,
    pairs=2**22,
    lanes=ALL,
    steps_per_wait=4,
    short_step=2**26,  # beyond this, a spare step costs more than the waits that it saves
    on_chip=0,
    both_layouts=2**24,  # XLA sums along the rows faster than down the columns
    always_stored=0,
    stored=ALL,
    stored_costly=ALL,
    tiled=2**34,  # tiles wait for the host inside a pass, which only a long pass repays
    small_grid=2**25,  # up to here a coarser sweep is as slow, since launches set its time
    whole_lines=2**30,  # about 800 x 800 bins; bands wait for the host too
    stored_lines=0,  # an exponential takes about as long as reading its result
)

# A TPU runs its loops without the host. None has been timed.
TPU = replace(GPU, steps_per_wait=1, short_step=0, both_layouts=0)

# Mosaic GPU compiles for one kind of card, so no other device can run these programs.
HOPPER = replace(GPU, on_chip=2**12)

PROFILES = {"cpu": CPU, "gpu": GPU, "tpu": TPU}


class Settings(NamedTuple):
    """What a traced program depends on besides its arguments. JAX keys its caches by these."""

    profile: Profile | None = None  # None is that of JAX's default back end
    limit: float | None = None  # in GiB, from `memory_limit`
    members: int = 1  # of the batch that `vmap` has put around the call
    clouds: int = 1  # how many different clouds those members have


_settings = jax.make_user_context(Settings())


def settings() -> Settings:
    """Returns the settings of this thread."""
    return _settings.value


def with_settings(**changes: Any) -> AbstractContextManager[None]:
    """Returns a context in which these settings have changed."""
    return _settings(settings()._replace(**changes))


def _runs_on_chip() -> bool:
    """Returns whether this process is of the kind in which the Mosaic GPU kernel was tested.

    Mosaic's interface changes between releases of JAX, and XLA cannot shard its kernels.
    """
    is_hopper = getattr(jax.devices()[0], "compute_capability", None) == "9.0"
    return is_hopper and jax.device_count() == 1 and jax.__version__ == "0.11.2"


def profile() -> Profile:
    """Returns the profile that is in force. An unknown accelerator counts as a GPU."""
    if chosen := settings().profile:
        return chosen
    backend = jax.default_backend()
    return HOPPER if backend == "gpu" and _runs_on_chip() else PROFILES.get(backend, GPU)


def pinned(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Returns `function` under the present settings, for a rule that JAX may trace much later."""
    present = settings()

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        with _settings(present):
            return function(*args, **kwargs)

    return wrapped


def tuned_for(device: str) -> AbstractContextManager[None]:
    """Returns a context in which methods and sizes suit `"cpu"`, `"gpu"` or `"tpu"`.

    The default is JAX's default back end. Use this to export a program for another device, or to
    test what that device would run. It changes speed and memory, and answers only within `tol`.
    Like JAX's own settings, it acts while a function is traced, and only in the calling thread.

    >>> import jaxscreen as js
    >>> with js.tuned_for("gpu"):
    ...     sol = js.sinkhorn(js.PointCloud([0.0, 1.0], [2.0, 3.0]), epsilon=0.01)
    >>> round(float(sol.transport_cost), 2)
    4.0
    """
    if not isinstance(device, str) or device not in PROFILES:
        raise ValueError(f'`device` must be "cpu", "gpu" or "tpu"; got {device!r}')
    return with_settings(profile=PROFILES[device])

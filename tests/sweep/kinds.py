"""The kinds of trial that the sweep runs, and how often."""

import functools

import jaxscreen as js
from tests import helpers as h
from tests.sweep import (
    applications,
    defaults,
    draw,
    gradients,
    layers,
    measures,
    pipelines,
    quadratic,
    reference,
    trials,
)
from tests.sweep.checks import Wrong

PIPELINES = (
    "assignment",
    "partial",
    "plan_operations",
    "balance",
    "sliced",
    "all_pairs",
    "exact_plan",
    "barycenter_gradient",
)
APPLICATIONS = "adapt", "wda", "transfer_colors", "kmeans", "cardiac", "mds"
DEFAULTS = {
    "sinkhorn, cloud": functools.partial(defaults.sinkhorn, form="cloud"),
    "sinkhorn, matrix": functools.partial(defaults.sinkhorn, form="matrix"),
    "screenkhorn": functools.partial(defaults.approximation, solver=js.screenkhorn),
    "spar_sink": functools.partial(
        defaults.approximation, solver=functools.partial(js.spar_sink, key=h.KEY)
    ),
    "divergence": defaults.divergence,
    "barycenter": functools.partial(defaults.barycenter, function=js.barycenter),
    "spar_barycenter": functools.partial(
        defaults.barycenter, function=functools.partial(js.spar_barycenter, key=h.KEY)
    ),
    "barycenter, debiased": defaults.debiased,
    "free_barycenter": defaults.free_barycenter,
    "gromov": defaults.gromov,
}


def _kinds():
    """Each kind of trial: its group in the report, its name, its function and its frequency."""
    part, full = functools.partial, {"key": h.KEY, "samples": 10**6}
    for unbalanced in (False, True):
        tag = ", unbalanced" * unbalanced
        for form, d, often in (
            ("matrix", 3, 8),
            ("cloud", 3, 4),
            ("cloud", 16, 4),
            ("streamed", 16, 1),
            ("grid", 2, 2),
            ("stencil", 2, 1),
        ):
            yield (
                f"sinkhorn{tag}",
                f"{form} {d}",
                part(trials.sinkhorn, form=form, d=d, unbalanced=unbalanced),
                often,
            )
        for form in ("matrix", "grid", "cloud"):
            yield (
                f"barycenter{tag}",
                form,
                part(trials.barycenter, form=form, unbalanced=unbalanced),
                2,
            )
        for form in ("cloud", "grid"):
            yield (
                "divergence",
                form + tag,
                part(trials.divergence, form=form, unbalanced=unbalanced),
                1,
            )
        for field in ("objective", "transport_cost"):
            yield (
                "gradients",
                field + tag,
                part(trials.gradient, field=field, unbalanced=unbalanced),
                1,
            )
    for form in ("matrix", "grid"):
        yield "barycenter, debiased", form, part(trials.debiased, form=form), 1
        yield "pairwise", form, part(trials.pairwise, form=form), 1
    for form, d in ("matrix", 3), ("cloud", 3), ("cloud", 16), ("grid", 2):
        yield "wasserstein", f"{form} {d}", part(trials.wasserstein, form=form, d=d), 1
    for name in ("screenkhorn", "spar_sink", "nys_sink", "low_rank"):
        yield name, "cloud", part(trials.approximate, name=name, form="cloud"), 1
        yield name, "harsh", part(trials.plan, name=name), 1
    yield "screenkhorn", "lbfgsb", part(trials.approximate, name="lbfgsb", form="matrix"), 1
    yield "greenkhorn", "cloud", part(trials.sinkhorn, form="cloud", solver=js.greenkhorn), 1
    for relaxed in (None, "kl", "entropy"):
        yield (
            "sinkhorn, harsh",
            str(relaxed),
            part(trials.plan, name="sinkhorn", relaxed=relaxed),
            1,
        )
    sketched = part(js.spar_barycenter, **full)
    of_full_rank = part(js.nys_barycenter, key=h.KEY, rank=36)
    yield (
        "spar_barycenter",
        "all pairs",
        part(trials.barycenter, form="matrix", function=sketched),
        1,
    )
    yield (
        "nys_barycenter",
        "full rank",
        part(trials.barycenter, form="matrix", function=of_full_rank),
        1,
    )
    for form, unbalanced in ("clouds", False), ("matrices", False), ("clouds", True):
        trial = part(quadratic.gromov, form=form, unbalanced=unbalanced)
        yield "gromov", form + ", unbalanced" * unbalanced, trial, 1
    yield "low_rank", "unbalanced", quadratic.relaxed_low_rank, 1
    for function in (
        trials.wfr_distance,
        trials.free_barycenter,
        trials.factorize,
        quadratic.exact_gromov,
        measures.gaussians,
        measures.line_barycenter,
        measures.exact_free_barycenter,
        measures.gromov_barycenter,
        measures.per_axis,
        layers.soft_ordering,
        layers.soft_selection,
        layers.monge_gap,
        layers.semidiscrete,
    ):
        yield function.__name__, "", function, 1
    for name in PIPELINES:
        yield name, "", getattr(pipelines, name), 1
    for name in APPLICATIONS:
        yield f"apps.{name}", "", getattr(applications, name), 1
    for name, trial in DEFAULTS.items():
        yield f"default {name.partition(',')[0]}", name.partition(", ")[2], trial, 2
    for name in gradients.LOSSES:
        yield f"gradient of {name}", "", part(gradients.finite, name=name), 1


KINDS = {f"{group}: {name}".strip(": "): (group, *rest) for group, name, *rest in _kinds()}


def run(kind, seed, twist=None):
    """The outcome of one seeded trial: a status, or what was wrong. The seed picks the twist."""
    twist = twist or draw.TWISTS[seed % len(draw.TWISTS)]
    try:
        with h.quietly():
            return KINDS[kind][1](draw.Draws([seed, *kind.encode()], twist))
    except reference.NoReference:
        return "no reference"
    except (Wrong, ValueError) as error:
        return f"WRONG: {error}"

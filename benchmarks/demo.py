"""Recolour a photograph and morph two shapes: `python -m benchmarks.demo`."""

import argparse
import functools
from pathlib import Path

import jax
import numpy as np
from PIL import Image, ImageDraw, ImageFont

import jaxscreen as js
from benchmarks import data
from jaxscreen.bench.harness import clock

SIDE, FRAMES, BLUR = 64, 7, 4.0  # of the morph, in pixels
WIDTH, MARGIN = 1260, 34  # of the picture, and under each row of it


def timed(name, call):
    """A call's result, and the start of its line in the table."""
    (_, first), (result, seconds) = clock(call), clock(call)
    return result, seconds, f"{name:34}{first:8.1f} s{1e3 * seconds:7.0f} ms"


def recoloured(pixels, epsilon):
    """Solve between samples of both photographs, and then map every pixel."""
    (source, target), cloud = data.photographs(), js.PointCloud(*data.colours(pixels))

    def call():
        sol = js.sinkhorn(cloud, epsilon=epsilon)
        return sol, sol.transport(source.reshape(-1, 3))

    (sol, colours), seconds, line = timed(f"sinkhorn, and {source.size // 3:,} pixels", call)
    print(f"{line}  marginal error {sol.marginal_error:.0e}, {js.Status(int(sol.status)).name}")
    caption = f"every pixel recoloured: {seconds:.2f} s, marginal error {sol.marginal_error:.0e}"
    return [source, target, colours.reshape(source.shape)], [
        "a photograph",
        "the colours to take",
        caption,
    ]


def morph():
    """Barycenters between a cross and a heart. Eager calls compile less than a batch would."""
    grid, ends, share = js.Grid((SIDE, SIDE)), data.shapes(SIDE)[1:3], np.linspace(0, 1, FRAMES)
    solve = functools.partial(js.barycenter, grid, ends, epsilon=BLUR)
    found, seconds, line = timed(
        f"{FRAMES} barycenters of {SIDE} x {SIDE}",
        lambda: list(map(solve, np.c_[1 - share, share])),
    )
    error, status = max(float(x.error) for x in found), js.Status(max(int(x.status) for x in found))
    print(f"{line}  marginal error {error:.0e}, {status.name}")
    ink = np.array([0.9, 0.7, 0.35])
    frames = [1 - ink * (x / x.max())[..., None] for x in np.array([x.histogram for x in found])]
    return frames, [f"{FRAMES} barycenters: {seconds:.2f} s, marginal error {error:.0e}"]


def approximations(pixels):
    """Each paper's method at an epsilon that suits it, beside the exact transport cost there."""
    cloud, key = js.PointCloud(*data.colours(pixels)), jax.random.key(0)
    for name, blur, solver in (
        ("screenkhorn", 3.0, functools.partial(js.screenkhorn, budget=0.8, method="scaling")),
        ("spar_sink", 0.1, functools.partial(js.spar_sink, key=key, sampling="importance")),
        ("low_rank", 0.005, lambda cloud, epsilon: js.low_rank(cloud, key=key, rank=20)),
    ):
        sol, _, line = timed(
            f"{name}, against epsilon {blur:g}", functools.partial(solver, cloud, epsilon=blur)
        )
        error = (
            float(sol.transport_cost) / float(js.sinkhorn(cloud, epsilon=blur).transport_cost) - 1
        )
        print(f"{line}  cost {error:+.1%}, {js.Status(int(sol.status)).name}", flush=True)


def strip(pictures, captions):
    """Pictures side by side, with their captions below."""
    width = WIDTH // len(pictures)
    height = width * pictures[0].shape[0] // pictures[0].shape[1]
    result = Image.new("RGB", (WIDTH, height + MARGIN), "white")
    for k, picture in enumerate(pictures):
        image = Image.fromarray(np.uint8(255 * np.clip(np.asarray(picture), 0, 1)))
        result.paste(
            image.resize((width - 4, height), Image.Resampling.LANCZOS), (k * width + 2, 0)
        )
    for k, caption in enumerate(captions):
        place = (k + 0.5) * WIDTH / len(captions), height + MARGIN / 2
        ImageDraw.Draw(result).text(place, caption, "black", ImageFont.load_default(16), "mm")
    return np.asarray(result)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pixels", type=int, default=2000, help="sampled from each photograph")
    parser.add_argument("--epsilon", type=float, default=0.05, help="of the recolouring")
    parser.add_argument("--output", type=Path, default=Path("out/demo.png"))
    args = parser.parse_args(argv)
    if not jax.config.jax_compilation_cache_dir:  # so that a second run compiles nothing
        jax.config.update("jax_compilation_cache_dir", str(args.output.parent / "compiled"))
    print(f"{'':34}{'first call':>10}{'then':>10}")
    rows = strip(*recoloured(args.pixels, args.epsilon)), strip(*morph())
    approximations(args.pixels)
    args.output.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.vstack(rows)).save(args.output)
    print(f"saved {args.output}")


if __name__ == "__main__":
    main()

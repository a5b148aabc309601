"""The three uses in the README, with their gradients: barycenters, training and the benchmark."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxscreen as js
from jaxscreen.bench.reference import divergence_gradient
from tests.device import problems, reference
from tests.device.checks import ROUNDED, SOLVED, assert_close, assert_converged
from tests.device.problems import EPSILON
from tests.device.reference import wide

GRADIENT = 2e-3  # a gradient takes two solves, and the error of the first enters the second

SHAPE = 16, 20
SPACING = 1 / 19
BLUR = 4e-3
BINS = reference.grid_points(SHAPE, SPACING)
GRID_COST = reference.squared_distances(BINS, BINS)
PRICES = np.float32(np.sin(5 * BINS[:, 0]) * np.cos(4 * BINS[:, 1]))  # the loss per unit of mass

RATE = 0.1


def exact_loss(measures, weights):
    """Returns the loss of one barycenter in float64."""
    return PRICES @ reference.barycenter(GRID_COST, measures, weights, BLUR)


@pytest.fixture(scope="module")
def barycenters():
    """For each member of a batch: its measures, its weights, their gradients and its result."""
    measures = problems.bumps(BINS, 0.1 + 0.6 * problems.points(0, 12, 2), 0.08).reshape(3, 4, -1)
    weights = problems.weights(1, 3, 4)

    def solve(images, shares):
        return js.barycenter(js.Grid(SHAPE, SPACING), images, shares, epsilon=BLUR)

    def loss(measures, weights):
        found = jax.vmap(solve)(measures.reshape(3, 4, *SHAPE), weights)
        return jnp.sum(found.histogram * PRICES.reshape(SHAPE)), found

    slopes, found = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(measures, weights)
    return measures, weights, jax.device_get(slopes), found


def test_a_batch_of_barycenters(barycenters):
    measures, weights, _, found = barycenters
    assert isinstance(found, js.Barycenter)
    assert_converged(found)
    for images, shares, histogram in zip(measures, weights, wide(found.histogram), strict=True):
        exact = reference.barycenter(GRID_COST, images, shares, BLUR)
        assert_close(histogram, exact.reshape(SHAPE), SOLVED)


@pytest.mark.parametrize("member", range(3))
def test_the_gradient_of_barycenters_in_the_measures(barycenters, member):
    measures, weights, (slopes, _), _ = barycenters
    images = wide(measures[member])
    noise = np.random.default_rng(member).normal(size=(5, *images.shape))
    directions = images * (noise - (images * noise).sum(2, keepdims=True))  # each keeps the masses

    def loss(images):
        return exact_loss(images, weights[member])

    exact = [reference.central_difference(loss, images, along) for along in directions]
    assert_close((directions * slopes[member]).sum((1, 2)), exact, GRADIENT)


@pytest.mark.parametrize("member", range(3))
def test_the_gradient_of_barycenters_in_the_weights(barycenters, member):
    measures, weights, (_, slopes), _ = barycenters

    def loss(shares):
        return exact_loss(measures[member], shares)

    exact = [reference.central_difference(loss, weights[member], along) for along in np.eye(4)]
    assert_close(slopes[member], exact, GRADIENT)


def generate(layers, noise):
    """Returns a small network's points. Its products are exact, so any error is the library's."""
    hidden = jnp.tanh(jnp.dot(noise, layers[0], precision="highest"))
    return jnp.dot(hidden, layers[1], precision="highest")


@jax.jit
def training_step(layers, noise, data):
    """Returns the divergence, its gradient, and the layers after a step of gradient descent."""

    def loss(layers):
        return js.divergence(js.PointCloud(generate(layers, noise), data), epsilon=EPSILON)

    optimizer = optax.sgd(RATE)
    value, gradients = jax.value_and_grad(loss)(layers)
    updates, _ = optimizer.update(gradients, optimizer.init(layers))
    return value, gradients, optax.apply_updates(layers, updates)


def test_a_training_step_through_the_divergence():
    noise = problems.points(0, 128, 16) - 0.5
    data = problems.points(1, 96, 3) ** 2
    layers = problems.points(2, 16, 32) - 0.5, (problems.points(3, 32, 3) - 0.5) / 2
    value, gradients, moved = training_step(layers, noise, data)

    hidden = np.tanh(wide(noise) @ layers[0])
    generated = hidden @ layers[1]
    pull = divergence_gradient(generated, wide(data), EPSILON)
    exact = noise.T @ (pull @ layers[1].T * (1 - hidden**2)), hidden.T @ pull
    assert_close(value, reference.divergence(generated, data, EPSILON), SOLVED)
    for k in range(2):
        assert_close(gradients[k], exact[k], GRADIENT)
        assert_close(wide(layers[k]) - wide(moved[k]), RATE * exact[k], GRADIENT)


def test_the_solve_of_the_benchmark_and_the_gradient_of_its_cost():
    epsilon = 0.01
    x, y, _, _ = problems.clouds(256, 256)
    cost = np.float32(reference.squared_distances(x, y) / 3)

    def solve(cost):
        solution = js.sinkhorn(cost, epsilon=epsilon, tol=8e-5, max_iter=500)
        return solution.transport_cost, solution

    slopes, solution = jax.jit(jax.grad(solve, has_aux=True))(cost)
    exact = reference.sinkhorn(cost, reference.uniform(256), reference.uniform(256), epsilon)
    plan = wide(solution.plan.dense())
    assert_converged(solution)
    assert_close(plan, exact, SOLVED)
    assert_close(solution.transport_cost, reference.price(plan, cost), ROUNDED)
    assert_close(slopes, reference.cost_gradient(exact, wide(cost), epsilon), GRADIENT)

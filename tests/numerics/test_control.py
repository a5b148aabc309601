import jax
import jax.numpy as jnp
import numpy as np

from jaxscreen.numerics.control import at_length, is_alone, is_largest


def test_long_work_is_done_only_when_it_is_wanted():
    calls = []

    def counted(x):
        calls.append(1)
        return 2 * np.asarray(x)

    @jax.jit
    def maybe(wanted, x, y):
        return at_length(wanted, lambda _: jax.pure_callback(counted, x, jnp.cumsum(x)), y)

    x, y = np.ones((2, 5), np.float32)
    assert maybe(False, x, y).tolist() == [1] * 5 and not calls
    assert maybe(True, x, y).tolist() == [2, 4, 6, 8, 10] and calls


def test_only_a_batch_of_one_is_alone():
    assert is_alone(jnp.zeros(())) and jax.vmap(is_alone)(jnp.zeros(1)).all()
    assert not jax.vmap(jax.vmap(is_alone))(jnp.zeros((2, 1))).any()


def test_the_largest_members_are_those_of_the_whole_batch():
    values = jnp.array([[1.0, 4.0], [4.0, 0.0]])
    assert is_largest(values[0, 0])
    assert jax.vmap(is_largest)(values[0]).tolist() == [False, True]
    assert jax.vmap(jax.vmap(is_largest))(values).tolist() == [[False, True], [True, False]]
    assert jax.vmap(is_largest)(jnp.array([1.0, jnp.nan])).all()

"""The yardstick of the overhead experiment solves the problem that it is timed on."""

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmarks.plain_newton import plain_newton


def test_it_projects_onto_a_disc_cut_by_a_bound():
    def rows(x):
        return jnp.array([x @ x - 1, x[0] - 0.28, -x[1] - 5])

    def project(target):
        return plain_newton(lambda x: jnp.sum((x - target) ** 2), rows, jnp.zeros(2))

    found = jax.jit(jax.vmap(project))(jnp.array([[3.0, 4.0], [-3.0, 4.0], [0.1, 0.2]]))
    np.testing.assert_allclose(found, [[0.28, 0.96], [-0.6, 0.8], [0.1, 0.2]], atol=1e-6)

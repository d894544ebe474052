"""The random walk on a graph that forgets its start fastest: an eigenvalue problem, as written.

On a path, the best walk steps each way with probability 1/2, and its second largest eigenvalue
modulus is cos(pi / n) (Boyd, Diaconis, Sun and Xiao, 2006).
"""

import jax.numpy as jnp

import jaxsimplex


def fastest_walk(order, edges):
    first, second = jnp.array(edges).T
    incidence = jnp.eye(order)[first] - jnp.eye(order)[second]

    def modulus(probabilities):
        transitions = jnp.eye(order) - incidence.T @ (probabilities[:, None] * incidence)
        return jnp.abs(jnp.linalg.eigvalsh(transitions - 1 / order)).max()

    return jaxsimplex.minimize(
        modulus,
        jnp.zeros(len(edges)),
        constraints=lambda probabilities: probabilities @ jnp.abs(incidence) - 1,
        bounds=(0, 1),
    )


path = [(i, i + 1) for i in range(7)]
walk = fastest_walk(8, path)
print(f"path: modulus {walk.value:.5f}, and cos(pi / 8) is {jnp.cos(jnp.pi / 8):.5f}")
print("      edge probabilities", walk.x.round(2))
shortcut = fastest_walk(8, [*path, (1, 6)])
print(
    f"with a shortcut from 1 to 6: modulus {shortcut.value:.5f}, proved within {shortcut.gap:.0e}"
)
assert abs(walk.value - jnp.cos(jnp.pi / 8)) < 1e-4 and shortcut.value < walk.value

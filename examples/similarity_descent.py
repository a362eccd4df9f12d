"""Follow the expected number of jumps n* downhill over similarity transforms.

Reinecke, Wolter, Bodrog and Telek lower n* from 39.86 to 36.72 with one transform B. Here
gradient descent chooses B. The law stays the same for any B whose rows sum to 1, but it can be
played only while no rate or probability is negative, so a barrier keeps those above zero.
"""

import jax
import jax.numpy as jnp
import numpy as np

import phjax

MODEL = phjax.PhaseType([0.7, 0.1, 0.2], [[-1, 0.9, 0.1], [1.5, -2, 0.5], [2.5, 0, -3]])
# The model has zeros, where the barrier is infinite. This transform makes them all positive.
START = np.array([[0.0, 0.02], [0.02, 0.0], [0.0, 0.0]])
STEP_SIZES = 0.5 ** np.arange(40)
STEPS_PER_BARRIER = 400


def basis(free):
    """The identity, changed by rows that sum to zero."""
    return jnp.eye(3) + jnp.column_stack([free, -free.sum(axis=1)])


def transformed(free):
    B = basis(free)
    return MODEL.alpha @ B, jnp.linalg.solve(B, MODEL.A @ B)


def jumps(model):
    return phjax.cost(model, "play").steps


def objective(free, barrier):
    """NaN outside the Markovian representations."""
    alpha, A = transformed(free)
    positive = jnp.concatenate([alpha, A[~np.eye(3, dtype=bool)], -A.sum(axis=1)])
    return jnp.log(jumps(phjax.PhaseType(alpha, A))) - barrier * jnp.log(positive).sum()


@jax.jit
def descend(free, barrier):
    def step(_, free):
        trials = free - STEP_SIZES[:, None, None] * jax.grad(objective)(free, barrier)
        values = jax.vmap(objective, (0, None))(trials, barrier)
        return trials[jnp.nanargmin(values)]

    return jax.lax.fori_loop(0, STEPS_PER_BARRIER, step, free)


@jax.enable_x64(True)
def main():
    print(f"as given:          n* = {jumps(MODEL):.4f}")
    free = jnp.asarray(START)
    for barrier in (0.1, 0.03, 0.01, 0.003, 0.001):
        free = descend(free, barrier)
        found = phjax.transform.similarity(MODEL, basis(free))
        print(f"barrier {barrier:<9}  n* = {jumps(found):.4f}")
    print(f"the same law:      mean {found.mean():.6f} against {MODEL.mean():.6f}")
    best = phjax.transform.cheapest(MODEL)
    print(f"cheapest (size {best.size}): n* = {jumps(best):.4f}")


if __name__ == "__main__":
    main()

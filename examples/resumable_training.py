"""Train on a keyed stream, stop, and resume from a checkpoint with exactly the same result.

Sample i depends on the key and i alone, so the checkpoint needs no generator state: only the count
of samples used. The task is to learn the time that 90% of repairs finish within.
"""

import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

import phjax

REPAIRS = phjax.HyperErlang([1.0], [3], [2.0])
LEVEL, STEPS, BATCH = 0.9, 600, 1024
OPTIMISER = optax.adam(optax.cosine_decay_schedule(0.1, STEPS))


@jax.jit
def step(state, times):
    def pinball_loss(deadline):
        return jnp.maximum(LEVEL * (times - deadline), (LEVEL - 1) * (times - deadline)).mean()

    deadline, moments = state
    update, moments = OPTIMISER.update(jax.grad(pinball_loss)(deadline), moments)
    return deadline + update, moments


def train(checkpoint, steps):
    """Go on from `checkpoint`, if it exists, until `steps` are done in all."""
    state, used = (jnp.zeros(()), OPTIMISER.init(jnp.zeros(()))), 0
    if checkpoint.exists():
        with np.load(checkpoint) as saved:
            used = int(saved["used"])
            leaves = [saved[f"arr_{i}"] for i in range(len(saved) - 1)]
        state = jax.tree.unflatten(jax.tree.structure(state), leaves)
    key = jax.random.key(0)
    for times in phjax.chunks(key, REPAIRS, steps * BATCH - used, size=BATCH, start=used):
        state, used = step(state, times), used + len(times)
    np.savez(checkpoint, *jax.tree.leaves(state), used=used)
    return float(state[0])


def main():
    with tempfile.TemporaryDirectory() as folder:
        unbroken = train(Path(folder, "unbroken.npz"), STEPS)
        train(Path(folder, "stopped.npz"), STEPS // 3)
        resumed = train(Path(folder, "stopped.npz"), STEPS)
    exact = stats.gamma(3, scale=0.5).ppf(LEVEL)
    print(f"unbroken {unbroken:.7f}\nresumed  {resumed:.7f}\nSciPy    {exact:.7f}")
    assert resumed == unbroken
    assert abs(resumed - exact) < 0.02


if __name__ == "__main__":
    main()

"""A billion samples on many devices.

docs/recipes/billion_samples.md explains each step, and how to use your own data.
"""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import phjax

jax.config.update("jax_num_cpu_devices", 4)
sharding = NamedSharding(Mesh(jax.devices(), ("samples",)), PartitionSpec("samples"))

law = phjax.HyperErlang([0.4, 0.6], orders=[1, 3], rates=[0.5, 2.0])
LIMIT, TOTAL, PIECE = 26.0, 10**9, 4 * 10**6

key, sampler = jax.random.key(0), phjax.prepare(law, "table")


@jax.jit
def count_late(x, limit):
    return (x > limit).sum()


late = done = 0
pieces = phjax.chunks(key, sampler, TOTAL - done, size=PIECE, start=done, out_sharding=sharding)
for piece in pieces:
    late, done = late + int(count_late(piece, LIMIT)), done + len(piece)

np.testing.assert_allclose(sampler.sample(key, 100, start=TOTAL - 100), piece[-100:], rtol=1e-5)

expected = TOTAL * float(law.sf(LIMIT))
print(f"{late} of {done} samples are late; expected {expected:.0f} +- {expected**0.5:.0f}")
assert abs(late - expected) < 4 * expected**0.5

"""How far rounding moves the far tail of a chain with signs."""

import jax.numpy as jnp
import numpy as np

from phjax._arrays import Array, abs, matmul
from phjax.linalg._floats import Scaled
from phjax.linalg._ladder import Chain, Ladder, grown


def tail_drift(chain: Chain, ladder: Ladder, tail: float) -> Array:
    """An estimate of the relative error that rounding leaves in an sf of `tail`.

    The squarings are repeated from a first rung whose entries are each moved by a rounding.
    """
    first = ladder.rungs.matrix[:1]
    info = np.finfo(first.dtype)
    wobble = info.eps * np.random.RandomState(0).choice([-1, 0, 1], first.shape).astype(info.dtype)
    moved = ladder._replace(rungs=ladder.rungs._replace(matrix=first + first * wobble))
    own, other = (
        Scaled(matmul(rungs.matrix.sum(-1), chain.alpha), rungs.exponent * float(np.log(2)))
        for rungs in (ladder.rungs, grown(chain, moved, ladder.height).rungs)
    )
    depth = jnp.clip(-Scaled(abs(own.mantissa), own.log_scale).log(), 1, 1e3)
    past = jnp.argmax(depth > -np.log(tail))
    # The error grows about as a power of the depth, which doubles from rung to rung.
    around = jnp.stack([jnp.maximum(past - 1, 0), past])
    errors = jnp.where(own.mantissa == 0, 0, abs(other.over(own) - 1))[around] + info.eps
    return jnp.exp(jnp.interp(np.log(-np.log(tail)), jnp.log(depth[around]), jnp.log(errors)))

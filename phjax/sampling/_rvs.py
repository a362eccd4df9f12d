"""`Distribution.rvs`: samples with SciPy's arguments, as NumPy arrays."""

from typing import Any

import jax
import numpy as np

from phjax._arrays import is_traced
from phjax._errors import Refusal
from phjax.sampling._arguments import AnyLaw, shape_of
from phjax.sampling._draw import sample


def rvs(law: AnyLaw, size: Any, random_state: Any) -> Any:
    if is_traced(law):
        raise Refusal("rvs needs concrete parameters; under jit, vmap or grad use phjax.sample")
    batch = law.batch_shape
    shape = batch if size is None else shape_of(size)
    own = shape[: len(shape) - len(batch)]
    if (*own, *batch) != shape:
        raise Refusal(f"size is {shape}; for a batch of laws it must end with {batch}")
    key = jax.random.wrap_key_data(_seed_words(random_state), impl="threefry2x32")
    return np.array(sample(key, law, own))[()]


def _seed_words(state: Any) -> Any:
    if isinstance(state, np.random.Generator):
        return state.integers(2**32, size=2, dtype=np.uint32)
    if state is None or isinstance(state, np.random.RandomState):
        return (state or np.random).randint(2**32, size=2, dtype=np.uint32)
    if isinstance(state, int | np.integer) and 0 <= state < 2**64:
        # With x64 off, `jax.random.key` would drop the upper half of a long seed.
        return np.array(divmod(int(state), 2**32), np.uint32)
    raise Refusal(
        "random_state must be an integer from 0 to 2**64 - 1, or a NumPy Generator; got "
        f"{state!r:.80}. A JAX key goes to phjax.sample"
    )

"""C++SIM's uniform generator, as Hummel and Weiss describe it in section 2.1."""

from collections import deque
from numbers import Integral
from typing import Any

import numpy as np

_SIZE = 128
_M_MODULUS = 2**26
_L_MODULUS = 10**8


class CombinedGenerator:
    """The uniform generator of C++SIM, which Hummel and Weiss use. Call it for a uniform.

    It is a multiplicative generator shuffled by a linear congruential one. Its period is only
    2**24, so use it to replay old runs, not for new ones.

    Args:
        m_seed: The seed of the multiplicative generator. An even one is lowered by one, and then
            both seeds lose their sign.
        l_seed: The seed of the linear congruential generator.

    Raises:
        ValueError: If a seed is no integer.

    Example:
        >>> import phjax
        >>> generator = phjax.reference.CombinedGenerator()
        >>> generator() * 2**26
        55073019.0
    """

    _m: int
    _l: int
    _array: list[int]
    _initial: tuple[int, int]
    _origin: tuple[int, int]
    _history: deque[tuple[int, int]]

    def __init__(self, m_seed: int = 772531, l_seed: int = 1878892440) -> None:
        if not (isinstance(m_seed, Integral) and isinstance(l_seed, Integral)):
            raise ValueError(f"m_seed is {m_seed!r} and l_seed is {l_seed!r}; pass two integers")
        self._initial = abs(int(m_seed) - (1 - int(m_seed) % 2)), abs(int(l_seed))
        self.reset()

    def __call__(self) -> float:
        self._history.append((self._m, self._l))
        self._l = (31415821 * self._l + 1) % _L_MODULUS
        index = self._l % _SIZE
        value, self._array[index] = self._array[index], self._multiply()
        return value / _M_MODULUS

    def __getstate__(self) -> dict[str, Any]:
        return {"format": 1, "seeds": self._initial, "saved": self.save()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "format" not in state:  # version 0.1.0 stored its attributes
            distance = len(state["_history"])
            seeds = state["_history"][0] if distance == _SIZE else state["_origin"]
            state = {"seeds": state["_initial"], "saved": (*seeds, distance)}
        self._initial = state["seeds"]
        self.restore(state["saved"])

    def _multiply(self) -> int:
        self._m = 3125 * self._m % _M_MODULUS
        return self._m

    def save(self) -> tuple[int, int, int]:
        """Give the state, for `restore`.

        Returns:
            Three integers (M, L, distance), which are the seeds of `distance` draws ago, 128 at
            most. Before the 128th draw they are the seeds that the shuffling array was filled from.

        Example:
            >>> import phjax
            >>> len(phjax.reference.CombinedGenerator().save())
            3
        """
        distance = len(self._history)
        return *(self._history[0] if distance == _SIZE else self._origin), distance

    def restore(self, state: tuple[int, int, int]) -> None:
        """Go to a saved state.

        Args:
            state: What `save` returned, on this generator or another.

        Raises:
            ValueError: If `save` could not have returned it.

        Example:
            >>> import phjax
            >>> generator = phjax.reference.CombinedGenerator()
            >>> state, first = generator.save(), generator()
            >>> generator.restore(state)
            >>> generator() == first
            True
        """
        natural = np.shape(state) == (3,) and all(isinstance(k, Integral) and k >= 0 for k in state)
        if not natural or state[0] % 2 == 0 or state[2] > _SIZE:
            raise ValueError(
                f"state is {state!r}; pass what save() returned: an odd M, L, and a distance "
                f"up to {_SIZE}, none of them negative"
            )
        self._origin = self._m, self._l = int(state[0]), int(state[1])
        self._history = deque(maxlen=_SIZE)
        # Any 128 draws in a row refill every entry, so at that distance the array may start empty.
        self._array = [self._multiply() if state[2] < _SIZE else 0 for _ in range(_SIZE)]
        for _ in range(state[2]):
            self()

    def reset(self) -> None:
        """Go back to the seeds that this generator was made with.

        Example:
            >>> import phjax
            >>> generator = phjax.reference.CombinedGenerator()
            >>> first = generator()
            >>> generator.reset()
            >>> generator() == first
            True
        """
        self.restore((*self._initial, 0))

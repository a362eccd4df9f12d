"""Cox's chain of stages, and Maia's generalization of it to independent branches."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from phjax.arrays import Array, is_traced, map_chunks, namespace, set_at
from phjax.linalg.ladder import Chain
from phjax.linalg.recurrence import backwards, shifted
from phjax.models.base import summarise
from phjax.models.matrix import (
    MatrixDistribution,
    generator,
    normalised,
    short_of_one,
    variance_of_means,
)
from phjax.models.model import CHANCES, PROBABILITIES, Parameter, Remainder, names_swaps, on_host
from phjax.models.rules import (
    enforce,
    positive,
    real_array,
    same_length,
)

# A Coxian of n stages has n (n + 1) / 2 of them as branches.
_LONGEST_CONVERTED = 2048


class ForwardStages(MatrixDistribution):
    """Stages in a row; after each, the chain either leaves or enters the next."""

    alpha = property(partial(MatrixDistribution._dense_part, name="alpha"))
    A = property(partial(MatrixDistribution._dense_part, name="A"))

    def _stages(self) -> tuple[Array, Array, Array]:
        """Each stage's rate, its chance of moving on, and its chance of leaving."""
        raise NotImplementedError

    def _routes(self) -> tuple[Array, np.ndarray, np.ndarray]:
        """Each way through: its probability, first stage and length. They sum to 1."""
        raise NotImplementedError

    def _dense(self) -> Chain:
        rates, onward, leaving = self._stages()
        moves = (rates * onward)[:, None] * np.eye(self.size, k=1, dtype=bool)
        return Chain(*self._entry(), generator(moves, rates * leaving), rates * leaving)

    def _stays(self) -> Callable[[Array], Array]:
        rates, onward, _ = self._stages()
        return lambda start: backwards(start[::-1], shifted(onward[::-1], 1))[::-1] / rates

    def _variance(self) -> Array:
        rates, onward, leaving = self._stages()
        means, stays = backwards(1 / rates, onward), self._stays()(self._start())
        # Each stage adds its own, and that of the choice between the two ways on from it.
        later = shifted(means, 1)
        within = stays * (1 / rates) + stays * rates * onward * leaving * later * later
        return within.sum() + variance_of_means(*self._entry(), means)

    def _laplace(self, s: Array) -> Array:
        rates, onward, leaving = self._stages()
        alpha, atom = self._entry()

        def at(s: Array) -> Array:
            stage = rates / (rates + s[..., None])
            return atom + (alpha * backwards(stage * leaving, stage * onward)).sum(-1)

        return map_chunks(at, max(1, 2**20 // self.size), s)


class Coxian(ForwardStages):
    """A chain of stages that is left just before stage j with probability `exit_probs[j]`.

    So `exit_probs[0]` is an atom at zero. The chain always ends after its last stage.
    """

    _PARAMETERS: ClassVar = {"exit_probs": CHANCES, "rates": Parameter(1, positive)}
    exit_probs: Array
    rates: Array

    @names_swaps
    def __init__(self, exit_probs: Array, rates: Array) -> None:
        self._build(exit_probs=exit_probs, rates=rates)

    @property
    def size(self) -> int:
        return self.rates.shape[-1]

    def to_generalized(self) -> "GeneralizedCox":
        """The same law as branches of 0, 1, ..., `size` stages (Maia's figure 2)."""
        if self.size > _LONGEST_CONVERTED:
            raise ValueError(
                f"the branches of {self.size} stages would be too many; the limit is "
                f'{_LONGEST_CONVERTED} stages. method="branches" takes the Coxian as it is'
            )
        probs = summarise(self, "_exits") if is_traced(self) else on_host(self)._exits()
        return GeneralizedCox(probs, [self.rates[:length] for length in range(self.size + 1)])

    def _check_shapes(self) -> None:
        same_length(exit_probs=self.exit_probs, rates=self.rates)

    def _remainders(self) -> tuple[Remainder, ...]:
        xp = namespace(self.exit_probs)
        return (Remainder(xp.stack([xp.ones_like(self.exit_probs), -self.exit_probs], -1), 0.2),)

    def _entry(self) -> tuple[Array, Array]:
        return self._rest[0] * (np.arange(self.size) == 0), self.exit_probs[0]

    def _stages(self) -> tuple[Array, Array, Array]:
        last = np.arange(self.size) == self.size - 1
        return self.rates, shifted(self._rest[0], 1), shifted(self.exit_probs, 1) + last

    def _exits(self) -> Array:
        """The chance of leaving after 0, 1, ..., `size` stages."""
        xp = namespace(self.rates)
        return xp.concatenate([self.exit_probs[:1], xp.cumprod(self._rest[0]) * self._stages()[2]])

    def _routes(self) -> tuple[Array, np.ndarray, np.ndarray]:
        return self._exits(), np.zeros(self.size + 1, int), np.arange(self.size + 1)


class GeneralizedCox(ForwardStages):
    """With probability `probs[j]`, a sum of exponential stages of rates `rates[j]`.

    Branches may differ in length. An empty one takes no time, and so does what `probs` lacks to
    sum to 1. From Maia, "Stochastic Event Generation Through Markovian Jumps".
    """

    _PARAMETERS: ClassVar = {
        "probs": PROBABILITIES,
        "stage_rates": Parameter(1, positive),
    }
    _STATIC = ("lengths",)
    probs: Array
    stage_rates: Array  # the branches, end to end
    lengths: tuple[int, ...]

    @names_swaps
    def __init__(self, probs: Array, rates: Any) -> None:
        try:
            branches = [_branch(f"rates[{j}]", branch) for j, branch in enumerate(rates)]
        except TypeError:
            raise ValueError(
                f"rates is {rates!r:.80}; it must hold a list for each branch"
            ) from None
        filled = [branch for branch in branches if len(branch)]
        if not filled:
            raise ValueError("rates holds no stage; at least one branch needs a rate")
        stage_rates = namespace(filled).concatenate(filled)
        self._build(probs=probs, stage_rates=stage_rates, lengths=tuple(map(len, branches)))

    @property
    def rates(self) -> tuple[Array, ...]:
        ends = np.cumsum(self.lengths)
        return tuple(
            self.stage_rates[..., end - n : end] for end, n in zip(ends, self.lengths, strict=True)
        )

    @property
    def size(self) -> int:
        return sum(self.lengths)

    def least_second_moment(self) -> jax.Array:
        """The least E[X**2] of any rates with these `probs`, lengths and mean (equation 10)."""
        return summarise(self, "_least_second_moment")

    def second_moment_bound(self) -> jax.Array:
        """What E[X**2] at this mean cannot get below, whatever the `probs` (equation 14)."""
        return self.mean() ** 2 * (1 + 1 / max(self.lengths))

    def event_chain(self, routing_rate: float) -> jax.Array:
        """The generator of the absorbing chain that times an event (Maia's section 3).

        State 0 is the activation, the stages follow, and the last state is the occurrence. A
        branch is chosen after a delay of rate `routing_rate`, which should be far above the
        other rates: it adds 1 / `routing_rate` to the mean.
        """
        rate = real_array("routing_rate", routing_rate, 0)
        if not is_traced(rate):
            enforce(positive("routing_rate", rate))
        alpha, atom, A, exits = summarise(self, "_chain")
        routing = jnp.where(rate > 0, rate, np.nan) * jnp.hstack([-1, alpha, atom])
        stages = jnp.column_stack([jnp.zeros_like(exits), A, exits])
        return jnp.vstack([routing, stages, jnp.zeros_like(routing)])

    def _least_second_moment(self) -> Array:
        probs, _, lengths = self._routes()
        return self._moment(1) ** 2 / (probs * (lengths / (1 + lengths))).sum()

    def _arguments(self) -> dict[str, Any]:
        # JAX may put placeholders for the leaves, which cannot be cut into branches.
        if not isinstance(self.stage_rates, np.ndarray | jax.Array):
            return super()._arguments()
        return {"probs": self.probs, "rates": self.rates}

    def _check_shapes(self) -> None:
        same_length(probs=self.probs, rates=self.lengths)

    def _remainders(self) -> tuple[Remainder, ...]:
        return (short_of_one(self.probs),)

    def _routes(self) -> tuple[Array, np.ndarray, np.ndarray]:
        probs, rest = normalised(self.probs, self._rest[0])
        lengths = np.array([*self.lengths, 0])
        return namespace(probs).append(probs, rest), np.cumsum(lengths) - lengths, lengths

    def _entry(self) -> tuple[Array, Array]:
        probs, firsts, lengths = self._routes()
        alpha = namespace(probs).zeros(self.size, probs.dtype)
        return set_at(alpha, firsts[lengths > 0], probs[lengths > 0]), probs[lengths == 0].sum()

    def _stages(self) -> tuple[Array, Array, Array]:
        last = np.isin(np.arange(self.size), np.cumsum(self.lengths) - 1)
        leaving = namespace(self.stage_rates).asarray(last, self.stage_rates.dtype)
        return self.stage_rates, 1 - leaving, leaving


def _branch(name: str, rates: Any) -> Array:
    if getattr(rates, "size", None) == 0 or (isinstance(rates, list | tuple) and not rates):
        return np.zeros(0)
    rates = real_array(name, rates, 1)
    if not is_traced(rates):
        enforce(positive(name, rates))
    return rates

"""Cox's chain of stages, and Maia's generalization of it to independent branches."""

from collections.abc import Callable
from dataclasses import field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from phjax._arrays import (
    Array,
    ArrayInput,
    Matrix,
    Vector,
    is_traced,
    map_chunks,
    namespace,
    set_at,
)
from phjax._errors import Refusal
from phjax.linalg._moves import Moves
from phjax.linalg._recurrence import backwards, shifted
from phjax.models._batch import common_axes
from phjax.models._distribution import MatrixDistribution, dense_alpha, dense_matrix
from phjax.models._form import STATIC
from phjax.models._lowering import Remainders, apply, model_of, summarise, with_remainders
from phjax.models._matrix import MarkovianLaw, MatrixLaw, variance_of_means
from phjax.models._model import names_swaps
from phjax.models._parameters import (
    CHANCES,
    PROBABILITIES,
    RATES,
    Remainder,
    difference,
    normalised,
    short_of_one,
)
from phjax.models._rules import enforce, positive, real_array, same_length

# A Coxian of n stages has n (n + 1) / 2 of them as branches.
_LONGEST_CONVERTED = 2048


class ForwardStages(MarkovianLaw):
    """Stages in a row, entered at the first. After each, the chain leaves or enters the next."""

    alpha: Vector
    rates: Vector
    onward: Vector  # the chance of moving on from each stage
    leaving: Vector  # 1 - onward

    @property
    def size(self) -> int:
        return len(self.rates)

    def start(self) -> Vector:
        return self.alpha

    def route_probs(self) -> Vector:
        """The probability of each way through. They sum to 1."""
        xp = namespace(self)
        reached = xp.append(self.alpha[0], self.onward[:-1]).cumprod()
        return xp.append(self.atom, reached * self.leaving)

    def route_lengths(self) -> tuple[np.ndarray, np.ndarray]:
        """The first stage and the length of each."""
        return np.zeros(self.size + 1, int), np.arange(self.size + 1)

    def transitions(self) -> tuple[Matrix, Vector]:
        moves = (self.rates * self.onward)[:, None] * np.eye(self.size, k=1, dtype=bool)
        return moves, self.rates * self.leaving

    def rates_out(self) -> tuple[Moves, Array, Vector]:
        forward = jnp.stack([self.rates * self.onward] * 2, -1)
        return Moves((0, 1)), forward, self.rates * self.leaving

    def stays(self) -> Callable[[Vector], Vector]:
        return lambda start: (
            backwards(start[::-1], shifted(self.onward[::-1], 1))[::-1] / self.rates
        )

    def variance(self) -> Array:
        rates, onward = self.rates, self.onward
        means, stays = backwards(1 / rates, onward), self.stays()(self.alpha)
        # Each stage adds its own, and that of the choice between the two ways on from it.
        later = shifted(means, 1)
        within = stays * (1 / rates) + stays * rates * onward * self.leaving * later * later
        return within.sum() + variance_of_means(self.alpha, self.atom, means)

    def laplace(self, s: Array) -> Array:
        def at(s: Array) -> Array:
            stage = self.rates / (self.rates + s[..., None])
            onwards = backwards(stage * self.leaving, stage * self.onward)
            return self.atom + (self.alpha * onwards).sum(-1)

        return map_chunks(at, max(1, 2**20 // self.size), s)


class BranchedStages(ForwardStages):
    """Branches end to end, each entered at its first stage. The last branch is empty."""

    probs: Vector
    lengths: tuple[int, ...] = field(metadata=STATIC)

    def route_probs(self) -> Vector:
        return self.probs

    def route_lengths(self) -> tuple[np.ndarray, np.ndarray]:
        return np.cumsum(self.lengths) - self.lengths, np.array(self.lengths)

    def least_second_moment(self) -> Array:
        lengths = np.array(self.lengths)
        return self.moment(1) ** 2 / (self.probs * (lengths / (1 + lengths))).sum()


class Coxian(MatrixDistribution):
    """One chain of exponential stages that is entered at its start, and may be left early.

    Ciw's `Coxian(rates, probs)` leaves after a stage, and this one before: the same law is
    `Coxian([0, *probs[:-1]], rates)`.

    Args:
        exit_probs: The probability of leaving just before each stage, once there, of shape `(n,)`.
            So `exit_probs[0]` is the chance of an exact zero. The chain always ends after its last
            stage.
        rates: The rate of each stage, of shape `(n,)`.

    Raises:
        ValueError: If the lengths differ, a rate is not positive, or a probability is outside [0,
            1].

    Example:
        >>> import phjax
        >>> round(float(phjax.Coxian([0, 0.5], [1, 2]).mean()), 3)
        1.25
    """

    _PARAMETERS: ClassVar = {"exit_probs": CHANCES, "rates": RATES}
    exit_probs: Vector
    rates: Vector
    alpha, A = property(dense_alpha), property(dense_matrix)

    @names_swaps
    def __init__(self, exit_probs: ArrayInput, rates: ArrayInput) -> None:
        self._build(exit_probs=exit_probs, rates=rates)

    @property
    def size(self) -> int:
        return self.rates.shape[-1]

    def to_generalized(self) -> "GeneralizedCox":
        """The same law as branches of 0, 1, ..., `size` stages, one for each place of leaving.

        Returns:
            A `GeneralizedCox`.

        Raises:
            ValueError: For more than 2,048 stages.

        Example:
            >>> import phjax
            >>> phjax.Coxian([0, 0.5], [1, 2]).to_generalized().lengths
            (0, 1, 2)
        """
        if self.size > _LONGEST_CONVERTED:
            raise Refusal(
                f"the branches of {self.size} stages would be too many; the limit is "
                f'{_LONGEST_CONVERTED} stages. method="branches" takes the Coxian as it is'
            )
        probs = apply(self, ForwardStages.route_probs)
        return GeneralizedCox.batch(probs, [self.rates[..., :n] for n in range(self.size + 1)])

    def _check_shapes(self) -> None:
        same_length(exit_probs=self.exit_probs, rates=self.rates)

    def _remainders(self) -> dict[str, Remainder]:
        return {"entering": difference(1, self.exit_probs, 0.2)}

    def _form(self, remainders: Remainders) -> ForwardStages:
        entering, stages = remainders["entering"], np.arange(self.size)
        leaving = shifted(self.exit_probs, 1) + (stages == self.size - 1)
        alpha = entering * (stages == 0)
        return ForwardStages(self.exit_probs[0], alpha, self.rates, shifted(entering, 1), leaving)


class GeneralizedCox(MatrixDistribution):
    """A mixture of branches, each a sum of exponential stages with rates of their own.

    From Maia, "Stochastic Event Generation Through Markovian Jumps".

    Args:
        probs: The probabilities of the branches, of shape `(branches,)`. What they lack to sum to 1
            is the chance of an exact zero.
        rates: A list of rates for each branch. Their lengths may differ, and an empty branch takes
            no time. For `batch`, it is a list with an array of shape `(*batch_shape, length)` for
            each branch, or one array of shape `(*batch_shape, branches, length)`.

    Attributes:
        stage_rates: The rates of all branches, end to end.
        lengths: The number of stages in each branch.

    Raises:
        ValueError: If there is no stage at all, a rate is not positive, or `probs` has a negative
            entry, sums to more than 1 or does not match the branches.

    Example:
        >>> import phjax
        >>> round(float(phjax.GeneralizedCox([0.5, 0.5], [[1], [2, 4]]).mean()), 3)
        0.875
    """

    _PARAMETERS: ClassVar = {"probs": PROBABILITIES, "stage_rates": RATES}
    _STATIC = ("lengths",)
    probs: Vector
    stage_rates: Vector  # the branches, end to end
    lengths: tuple[int, ...]
    alpha, A = property(dense_alpha), property(dense_matrix)

    @names_swaps
    def __init__(self, probs: ArrayInput, rates: Any) -> None:
        if "_takes_batch" in vars(self) and getattr(rates, "ndim", 0) > 2:
            rates = namespace(rates).moveaxis(rates, -2, 0)
        try:
            branches = [self._branch(f"rates[{j}]", branch) for j, branch in enumerate(rates)]
        except TypeError:
            raise Refusal(f"rates is {rates!r:.80}; it must hold a list for each branch") from None
        filled = [branch for branch in branches if branch.shape[-1]]
        if not filled:
            raise Refusal("rates holds no stage; at least one branch needs a rate")
        axes = common_axes({f"rates[{j}]": part.shape[:-1] for j, part in enumerate(branches)})
        filled = [namespace(part).broadcast_to(part, (*axes, part.shape[-1])) for part in filled]
        stage_rates = namespace(filled).concatenate(filled, -1)
        lengths = tuple(branch.shape[-1] for branch in branches)
        self._build(probs=probs, stage_rates=stage_rates, lengths=lengths)

    def _branch(self, name: str, rates: Any) -> Array:
        if getattr(rates, "size", None) == 0 or (isinstance(rates, list | tuple) and not rates):
            return np.zeros(0)
        rates = self._array(name, rates, 1)
        # A batch is checked later, by a message that names the law.
        if rates.ndim == 1 and not is_traced(rates):
            enforce(positive(name, rates))
        return rates

    @property
    def rates(self) -> tuple[Array, ...]:
        """The rates of the stages, as a tuple with an array for each branch.

        Example:
            >>> import phjax
            >>> [len(branch) for branch in phjax.GeneralizedCox([0.5, 0.5], [[1], [2, 4]]).rates]
            [1, 2]
        """
        ends = np.cumsum(self.lengths)
        return tuple(
            self.stage_rates[..., end - n : end] for end, n in zip(ends, self.lengths, strict=True)
        )

    @property
    def size(self) -> int:
        return sum(self.lengths)

    def least_second_moment(self) -> jax.Array:
        """The least E[X**2] that any rates reach with these `probs`, branch lengths and mean.

        This is equation 10 of Maia's paper.

        Returns:
            An array of shape `batch_shape`.

        Example:
            >>> import phjax
            >>> round(float(phjax.GeneralizedCox([1], [[1, 4]]).least_second_moment()), 3)
            2.344
        """
        return summarise(self, BranchedStages.least_second_moment)

    def second_moment_bound(self) -> jax.Array:
        """The bound `mean**2 * (1 + 1 / L)` on E[X**2], where the longest branch has L stages.

        No `probs` and no rates with this mean get below it (equation 14 of Maia's paper).

        Returns:
            An array of shape `batch_shape`.

        Example:
            >>> import phjax
            >>> round(float(phjax.GeneralizedCox([1], [[1, 4]]).second_moment_bound()), 3)
            2.344
        """
        return self.mean() ** 2 * (1 + 1 / max(self.lengths))

    def event_chain(self, routing_rate: float) -> jax.Array:
        """The generator of a Markov chain that times one event, for use in an analytic model.

        State 0 is the activation of the event, the stages follow branch by branch, and the last
        state is its occurrence. A model that can start in a random state needs no state 0: use
        `alpha` and `A` there.

        Args:
            routing_rate: The rate at which state 0 chooses a branch. It adds 1 / `routing_rate` to
                the mean, so take it far above the other rates.

        Returns:
            An array of shape `(*batch_shape, size + 2, size + 2)`.

        Raises:
            ValueError: If `routing_rate` is not positive.

        Example:
            >>> import phjax
            >>> phjax.GeneralizedCox([1], [[1, 4]]).event_chain(routing_rate=1e6).shape
            (4, 4)
        """
        rate = real_array("routing_rate", routing_rate, 0)
        if not is_traced(rate):
            enforce(positive("routing_rate", rate))
        alpha, atom, A, exits = summarise(self, MatrixLaw.chain)
        atom, exits = atom[..., None, None], exits[..., None]
        routing = jnp.block([-jnp.ones_like(atom), alpha[..., None, :], atom])
        routing *= jnp.where(rate > 0, rate, np.nan)
        return jnp.block([[routing], [jnp.zeros_like(exits), A, exits], [jnp.zeros_like(routing)]])

    def _arguments(self) -> dict[str, Any]:
        # JAX may put placeholders for the leaves, which cannot be cut into branches.
        if not isinstance(self.stage_rates, np.ndarray | jax.Array):
            return super()._arguments()
        return {"probs": self.probs, "rates": self.rates}

    def _check_shapes(self) -> None:
        same_length(probs=self.probs, rates=self.lengths)

    def _remainders(self) -> dict[str, Remainder]:
        return {"atom": short_of_one(self.probs)}

    def _form(self, remainders: Remainders) -> BranchedStages:
        xp, lengths = namespace(self), np.array([*self.lengths, 0])
        probs, ends = xp.append(*normalised(self.probs, remainders["atom"])[::-1]), lengths.cumsum()
        filled = lengths > 0
        alpha = set_at(xp.zeros(self.size, probs.dtype), (ends - lengths)[filled], probs[filled])
        leaving = xp.asarray(np.isin(np.arange(self.size), ends - 1), probs.dtype)
        stages = alpha, self.stage_rates, 1 - leaving, leaving
        return BranchedStages(probs[~filled].sum(), *stages, probs, (*self.lengths, 0))


@model_of.register
def _coxian(law: ForwardStages) -> Coxian:
    append = namespace(law).append
    exact = {"entering": append(law.alpha[0], law.onward[:-1])}
    return with_remainders(Coxian, exact, append(law.atom, law.leaving[:-1]), law.rates)


@model_of.register
def _generalized_cox(law: BranchedStages) -> GeneralizedCox:
    rates = [law.rates[first:][:length] for first, length in zip(*law.route_lengths(), strict=True)]
    return with_remainders(GeneralizedCox, {"atom": law.probs[-1]}, law.probs[:-1], rates[:-1])

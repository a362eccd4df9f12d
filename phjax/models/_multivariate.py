"""The multivariate phase-type law of Kulkarni."""

import operator
from collections.abc import Iterator
from typing import Any, ClassVar

import jax

from phjax._arrays import Array, ArrayInput, Matrix, Vector, matmul, namespace
from phjax._errors import Refusal
from phjax.models._batch import Batchable
from phjax.models._form import Form
from phjax.models._lowering import Remainders, apply, model_of, summarise, with_remainders
from phjax.models._model import names_swaps
from phjax.models._parameters import PROBABILITIES, Parameter, Remainder
from phjax.models._phase_type import (
    SUB_GENERATOR,
    DenseMarkovianLaw,
    PhaseType,
    check_square,
    dense_remainders,
    markovian_law,
)
from phjax.models._reward import reward_rules, rewarded
from phjax.models._rules import Rule


class RewardLaw(Form):
    walk: DenseMarkovianLaw
    rewards: Array  # (phases, m)

    def rules(self) -> Iterator[Rule]:
        return self.walk.rules()

    def exits(self) -> Vector:
        return self.walk.exits

    def mean(self) -> Array:
        return matmul(matmul(self.walk.alpha, self.walk.occupancy()), self.rewards)

    def covariance(self) -> Array:
        stays = self.walk.occupancy()
        # Entry (i, j): reward i at one instant times reward j at a later one.
        earned = matmul(self.walk.alpha, stays)[:, None] * self.rewards
        ordered = matmul(earned.T, matmul(stays, self.rewards))
        return ordered + ordered.T - namespace(self).outer(self.mean(), self.mean())

    def marginal(self, j: int, keep_size: bool) -> DenseMarkovianLaw:
        return rewarded(self.walk, self.rewards[:, j], keep_size)


class MultivariatePhaseType(Batchable):
    """Several rewards that one Markov chain earns until it is absorbed.

    A sample is a vector of m rewards from one walk, so `phjax.sample` gives `(*shape, m)`. Joint
    samples have no gradient; `mean`, `cov` and the samples of `marginal(j)` have one.

    Args:
        alpha: Of shape (phases,): the chance of starting in each phase. With the chance that it
            lacks to sum to 1, every reward is zero.
        A: Of shape (phases, phases): the rates between the phases, as for `PhaseType`.
        rewards: Of shape (phases, m): `rewards[i, j]` is the rate at which phase i earns reward j.
            It may be zero. The identity gives the time spent in each phase.

    Raises:
        ValueError: If `alpha` and `A` are no phase-type law, or `rewards` has a negative entry or
            not one row for each phase.

    Example:
        >>> import phjax
        >>> law = phjax.MultivariatePhaseType([1, 0], [[-2, 2], [0, -1]], [[1, 1], [0, 1]])
        >>> law.mean().tolist(), law.cov().tolist()
        ([0.5, 1.5], [[0.25, 0.25], [0.25, 1.25]])
    """

    _PARAMETERS: ClassVar = {
        "alpha": PROBABILITIES,
        "A": SUB_GENERATOR,
        "rewards": Parameter(2, reward_rules),
    }
    alpha: Vector
    A: Matrix
    rewards: Array

    @names_swaps
    def __init__(self, alpha: ArrayInput, A: ArrayInput, rewards: ArrayInput) -> None:
        self._build(alpha=alpha, A=A, rewards=rewards)

    @property
    def size(self) -> int:
        """The number of phases.

        Example:
            >>> import phjax
            >>> phjax.MultivariatePhaseType([1], [[-2]], [[1, 4]]).size
            1
        """
        return self.alpha.shape[-1]

    @property
    def exit_rates(self) -> Vector:
        """The rate of absorption from each phase, of shape `(*batch_shape, size)`.

        Example:
            >>> import phjax
            >>> phjax.MultivariatePhaseType([1], [[-2]], [[1, 4]]).exit_rates.tolist()
            [2.0]
        """
        return apply(self, RewardLaw.exits)

    def mean(self) -> jax.Array:
        """The mean of each reward.

        Returns:
            An array of shape (*batch_shape, m).

        Example:
            >>> import phjax
            >>> stays = phjax.MultivariatePhaseType([1, 0], [[-4, 2], [0, -2]], [[1, 0], [0, 1]])
            >>> stays.mean().tolist()
            [0.25, 0.25]
        """
        return summarise(self, RewardLaw.mean)

    def cov(self) -> jax.Array:
        """The covariances of the rewards.

        Returns:
            An array of shape (*batch_shape, m, m), with the variances on its diagonal.

        Example:
            >>> import phjax
            >>> phjax.MultivariatePhaseType([1], [[-2]], [[1, 4]]).cov().tolist()
            [[0.25, 1.0], [1.0, 4.0]]
        """
        return summarise(self, RewardLaw.covariance)

    def marginal(self, j: int) -> PhaseType:
        """The law of one reward alone.

        A walk that earns none of it makes an atom at zero. A rate of reward that is exactly zero
        is held there by gradients; `mean` and `cov` have the gradient in such rates too.

        Args:
            j: The column of `rewards`, counted from 0. It is static.

        Returns:
            A `PhaseType`. That of one concrete law has only the phases that earn the reward.

        Raises:
            ValueError: If `j` is not a concrete index of a column of `rewards`.

        Example:
            >>> import phjax
            >>> stays = phjax.MultivariatePhaseType([1, 0], [[-4, 2], [0, -2]], [[1, 0], [0, 1]])
            >>> stays.marginal(1)
            PhaseType(alpha=[0.5], A=[[-2]])
        """
        count = self.rewards.shape[-1]
        try:
            column = range(count)[operator.index(j)]
        except (TypeError, IndexError):
            raise Refusal(
                f"j must be a concrete integer from 0 to {count - 1}; got {j!r}"
            ) from None
        return model_of(apply(self, RewardLaw.marginal, column, bool(self.batch_shape)))

    def rvs(self, size: Any = None, random_state: Any = None) -> Any:
        """Joint samples as in scipy.stats, with no JAX key. Under `jit` use `phjax.sample`.

        Args:
            size: The shape of the result but for its last axis. For a batch of laws it ends with
                `batch_shape`.
            random_state: An integer seed, which gives the samples of `jax.random.key(seed)`; or a
                NumPy `Generator` or `RandomState`, which advances. None is NumPy's global state.

        Returns:
            A NumPy array of shape (*size, m), in JAX's default precision.

        Raises:
            ValueError: If the seed is not from 0 to 2**64 - 1, or the law is traced.

        Example:
            >>> import phjax
            >>> phjax.MultivariatePhaseType([1], [[-2]], [[1, 4]]).rvs(5, random_state=0).shape
            (5, 2)
        """
        from phjax.sampling._rvs import rvs

        return rvs(self, size, random_state)

    def _check_shapes(self) -> None:
        check_square("A", self.A, self.size)
        rows, columns = self.rewards.shape
        if rows != self.size:
            raise Refusal(
                f"alpha has {self.size} entries, so rewards must have {self.size} rows, but it is "
                f"{rows} by {columns}{'; is it transposed?' * (columns == self.size)}"
            )

    def _remainders(self) -> dict[str, Remainder]:
        return dense_remainders(self.alpha, self.A)

    def _form(self, remainders: Remainders) -> RewardLaw:
        return RewardLaw(markovian_law(self.alpha, self.A, remainders), self.rewards)


@model_of.register
def _multivariate_phase_type(law: RewardLaw) -> MultivariatePhaseType:
    exact = {"atom": law.walk.atom, "exits": law.walk.exits}
    return with_remainders(MultivariatePhaseType, exact, law.walk.alpha, law.walk.A, law.rewards)

"""Distributions for Ciw."""

import copy
from functools import partial
from typing import Any, Self

import ciw
import jax

from phjax._errors import Refusal
from phjax._pickles import PickledAttributes
from phjax.adapters._copies import copy_with
from phjax.adapters._draws import BUFFER, Draws, forked
from phjax.models import Distribution
from phjax.sampling import Sampler

# Keeps the keys of copies apart from those that a user splits or folds from the same key.
_COPIES = 0xC1C1C1C1
# Marks, in the memo of a deep copy, the copies made before any simulation was met.
_FRESH_COPIES = object()


class CiwDistribution(PickledAttributes, ciw.dists.Distribution):
    """Arrival or service times for the queueing simulator Ciw.

    Ciw copies a distribution for every node, class and simulation. The first to draw, of this
    object and its copies, gets the key's own stream, and each later one an independent stream. So
    one object can serve several nodes, and several simulations are independent replications. A deep
    copy of a whole simulation goes on with the same values.

    `ciw.seed` has no effect on these draws. To repeat a run, build the distributions again with the
    same keys. In worker processes, build them in each worker, from a key of its own.

    Ciw's `Coxian(rates, probs)` leaves after a stage, and phjax's before one: the same law is
    `phjax.Coxian([0, *probs[:-1]], rates)`.

    Args:
        key: A JAX key.
        source: One law, a `Sampler`, or a process for its intervals.
        method: As in `phjax.sample` or `phjax.arrivals`.
        buffer: How many values are drawn at once, up to 2**24.

    Raises:
        ValueError: If `source`, `method` or `buffer` is one that `Draws` refuses.

    Example:
        >>> import jax, phjax
        >>> law = phjax.bounded.Uniform(2, 8)
        >>> times = phjax.adapters.CiwDistribution(jax.random.key(0), law)
        >>> 2 <= times.sample() <= 8
        True
    """

    _STORED = ("_streams", "_source", "_draws")

    def __init__(
        self, key: jax.Array, source: Any, *, method: str | None = None, buffer: int = BUFFER
    ) -> None:
        unused = Draws(key, source, method=method, buffer=buffer)
        # Shared by this distribution and its copies.
        self._streams: dict[str, Any] = {"unused": unused, "taken": 0}
        self._source = source
        self._draws: Draws | None = None

    def sample(self, t: Any = None, ind: Any = None) -> float:
        """Draw the next time. Ciw calls this.

        Args:
            t: The time in the simulation, which Ciw passes.
            ind: The customer, which Ciw passes.

        Returns:
            A Python float.

        Example:
            >>> import jax, phjax
            >>> law = phjax.bounded.Uniform(2, 8)
            >>> times = phjax.adapters.CiwDistribution(jax.random.key(0), law)
            >>> 2 <= times.sample() <= 8
            True
        """
        if self._draws is None:
            self._draws = self._take_stream()
        return self._draws()

    def _take_stream(self) -> Draws:
        unused, taken = self._streams["unused"], self._streams["taken"]
        self._streams["taken"] += 1
        return forked(unused, (_COPIES, taken) if taken else ())

    @property
    def mean(self) -> float:
        """The mean of a time, in the long run for a process. NaN for a `Sampler`.

        Example:
            >>> import jax, phjax
            >>> law = phjax.bounded.Uniform(2, 8)
            >>> times = phjax.adapters.CiwDistribution(jax.random.key(0), law)
            >>> times.mean
            5.0
        """
        return self._statistic("mean")

    @property
    def variance(self) -> float:
        """The variance of a time. NaN for a `Sampler`.

        Example:
            >>> import jax, phjax
            >>> law = phjax.bounded.Uniform(2, 8)
            >>> times = phjax.adapters.CiwDistribution(jax.random.key(0), law)
            >>> round(times.variance, 3)
            3.0
        """
        return self._statistic("var")

    @property
    def median(self) -> float:
        """The median of a time. NaN for a `Sampler`.

        Example:
            >>> import jax, phjax
            >>> law = phjax.bounded.Uniform(2, 8)
            >>> times = phjax.adapters.CiwDistribution(jax.random.key(0), law)
            >>> round(times.median, 3)
            5.0
        """
        return self._statistic("ppf", 0.5)

    @property
    def lower_limit(self) -> float:
        """The least possible time. NaN for a `Sampler`.

        Example:
            >>> import jax, phjax
            >>> law = phjax.bounded.Uniform(2, 8)
            >>> times = phjax.adapters.CiwDistribution(jax.random.key(0), law)
            >>> times.lower_limit
            2.0
        """
        return self._statistic("ppf", 0.0)

    @property
    def upper_limit(self) -> float:
        """The largest possible time, which may be infinite. NaN for a `Sampler`.

        Example:
            >>> import jax, phjax
            >>> law = phjax.bounded.Uniform(2, 8)
            >>> times = phjax.adapters.CiwDistribution(jax.random.key(0), law)
            >>> times.upper_limit
            8.0
        """
        return self._statistic("ppf", 1.0)

    def _statistic(self, name: str, *arguments: float) -> float:
        if isinstance(self._source, Sampler):
            return float("nan")  # Ciw's word for unknown
        law = self._source if isinstance(self._source, Distribution) else self._source.marginal()
        return float(getattr(law, name)(*arguments))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = copy_with(self, _draws=None)
        twin.__dict__.pop("simulation", None)
        # Only the copy of a whole simulation goes on where this one is. Ciw tells few of its
        # distributions which simulation they serve, so look for one among what is being copied.
        fresh = memo.setdefault(id(_FRESH_COPIES), [])
        fresh.append(partial(self._go_on_in, twin))
        if any(isinstance(copied, ciw.Simulation) for copied in memo.values()):
            while fresh:
                fresh.pop()(memo)
        return twin

    def _go_on_in(self, twin: "CiwDistribution", memo: dict[int, Any]) -> None:
        # A count of its own, so that what has yet to draw gets the same stream in both.
        streams = memo.setdefault(id(self._streams), dict(self._streams))
        twin.__dict__.update(_draws=copy.copy(self._draws), _streams=streams)
        if hasattr(self, "simulation") and id(self.simulation) in memo:
            twin.simulation = memo[id(self.simulation)]

    def __repr__(self) -> str:
        return f"CiwDistribution({self._source!r})"


class CiwBatchSizes(PickledAttributes, ciw.dists.Distribution):
    """Batch sizes for Ciw: the marks of the process that gives the same node's arrivals.

    Put it in `batching_distributions`, at a node whose arrivals are a `CiwDistribution`.

    Example:
        >>> import jax, phjax
        >>> import ciw
        >>> law = phjax.bounded.Uniform(2, 8)
        >>> times = phjax.adapters.CiwDistribution(jax.random.key(0), law)
        >>> network = ciw.create_network(
        ...     arrival_distributions=[times],
        ...     batching_distributions=[phjax.adapters.CiwBatchSizes()],
        ...     service_distributions=[ciw.dists.Deterministic(1)],
        ...     number_of_servers=[1],
        ... )
        >>> simulation = ciw.Simulation(network)
        >>> simulation.simulate_until_max_customers(3)
        >>> len(simulation.get_all_records())
        3
    """

    def sample(self, t: Any = None, ind: Any = None) -> int:
        """Give the size of the batch that arrives now. Ciw calls this.

        Args:
            t: The time in the simulation, which Ciw passes.
            ind: The customer, which Ciw passes.

        Returns:
            The mark of the arrival, from 1.

        Raises:
            ValueError: Outside a simulation, or at a node whose arrivals are no `CiwDistribution`.

        Example:
            >>> import phjax
            >>> phjax.adapters.CiwBatchSizes().sample()  # doctest: +IGNORE_EXCEPTION_DETAIL
            Traceback (most recent call last):
            Refusal: CiwBatchSizes belongs in batching_distributions
        """
        # Ciw asks for an arrival's size after its interval and before the next interval.
        times = None
        if hasattr(self, "simulation"):
            entry = self.simulation.nodes[0]
            times = self.simulation.inter_arrival_times[entry.next_node][entry.next_class]
        draws = times._draws if isinstance(times, CiwDistribution) else None  # noqa: SLF001 (a pair)
        if draws is None:
            raise Refusal(
                "CiwBatchSizes belongs in batching_distributions, at a node whose arrival "
                "distribution is a CiwDistribution"
            )
        return draws.mark

    def __repr__(self) -> str:
        return "CiwBatchSizes()"

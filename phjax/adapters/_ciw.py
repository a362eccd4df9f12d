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
    """Arrival or service times for Ciw, from a distribution, a `Sampler` or a process.

    Ciw copies a distribution for every node, class and simulation. The first to draw, of this
    object and its copies, gets the key's own stream, and each later one an independent stream.
    `ciw.seed` has no effect on them. A deep copy of a simulation goes on with the same values.

    Ciw's `Coxian(rates, probs)` leaves after a stage, and phjax's before one: the same law is
    `phjax.Coxian([0, *probs[:-1]], rates)`.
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
        if self._draws is None:
            self._draws = self._take_stream()
        return self._draws()

    def _take_stream(self) -> Draws:
        unused, taken = self._streams["unused"], self._streams["taken"]
        self._streams["taken"] += 1
        return forked(unused, (_COPIES, taken) if taken else ())

    @property
    def mean(self) -> float:
        return self._statistic("mean")

    @property
    def variance(self) -> float:
        return self._statistic("var")

    @property
    def median(self) -> float:
        return self._statistic("ppf", 0.5)

    @property
    def lower_limit(self) -> float:
        return self._statistic("ppf", 0.0)

    @property
    def upper_limit(self) -> float:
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
    """Batch sizes for Ciw: the marks of the process that gives the same node's arrivals."""

    def sample(self, t: Any = None, ind: Any = None) -> int:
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

"""A law's functions in NumPy float64, and the range worth showing. No matplotlib here."""

from typing import Any

import numpy as np

from phjax._errors import Refusal
from phjax.bounded._tabulated import Knots
from phjax.linalg._floats import log_tail
from phjax.models import DiscretePhaseType, Distribution, MultivariatePhaseType
from phjax.models._discrete_form import DiscreteLaw
from phjax.models._lowering import host_form
from phjax.models._matrix import MatrixLaw
from phjax.models._processes import ArrivalProcess
from phjax.models._truncated_forms import TruncatedLaw

# A law whose quantiles lie further apart than this factor is shown on a logarithmic x axis.
WIDE = 50


def is_process(model: Any) -> bool:
    return isinstance(model, ArrivalProcess)


def law_of(model: Any) -> Distribution:
    """A distribution itself, or the stationary law of a process's intervals."""
    law = model.marginal() if is_process(model) else model
    if isinstance(law, MultivariatePhaseType):
        raise Refusal(
            "this takes a law of one variable; take a marginal(j) of the multivariate one"
        )
    if not isinstance(law, Distribution):
        raise Refusal(f"model must be a distribution or a process; got {type(law).__name__}")
    return law


class HostLaw:
    """The functions of `law_of(model)`."""

    def __new__(cls, model: Any) -> "HostLaw":
        return super().__new__(HostCounts if isinstance(model, DiscretePhaseType) else cls)

    def __init__(self, model: Any) -> None:
        self._host = host_form(law_of(model), "plotting")
        self.low, self.high = map(float, self._host.support())

    def log_values(self, x: Any) -> np.ndarray:
        """logpdf, logcdf and logsf."""
        x = np.asarray(x, float)
        logs = np.array(self._host.log_values(np.clip(x, self.low, self.high)))
        logs[:, x < self.low] = [[-np.inf], [-np.inf], [0]]
        logs[:, x > self.high] = [[-np.inf], [0], [-np.inf]]
        return logs

    def pdf(self, x: Any) -> np.ndarray:
        return np.exp(self.log_values(x)[0])

    def cdf(self, x: Any) -> np.ndarray:
        return np.exp(self.log_values(x)[1])

    def sf(self, x: Any) -> np.ndarray:
        return np.exp(self.log_values(x)[2])

    def ppf(self, q: Any) -> np.ndarray:
        return np.asarray(self._host.quantile(np.asarray(q, float), 1 - np.asarray(q, float)))

    def isf(self, q: Any) -> np.ndarray:
        return np.asarray(self._host.quantile(1 - np.asarray(q, float), np.asarray(q, float)))

    def atom_at_zero(self) -> float:
        """Of a law with phases. A table's atoms are part of its histogram."""
        if isinstance(self._host, TruncatedLaw) and isinstance(self._host.whole, MatrixLaw):
            return float(self.cdf([0.0])[0])
        return float(self._host.atom) if isinstance(self._host, MatrixLaw) else 0.0

    def _tails_beside_atom(self, tails: list[float]) -> np.ndarray:
        mass = float(self.sf([min(self.low, 0.0)])[0])
        if not mass > 0:
            raise Refusal("the law is an atom at zero and nothing else; it has no density")
        return self.isf(mass * np.array(tails))

    def has_inner_atoms(self) -> bool:
        """As a table of single values has."""
        table, levels = getattr(self._host, "whole", self._host), np.linspace(0.01, 0.99, 50)
        return isinstance(table, Knots) and bool(table.on_atom(self.ppf(levels)).any())

    def may_be_wide(self) -> bool:
        """A family on an interval is shown on that interval."""
        has_phases = isinstance(getattr(self._host, "whole", None), MatrixLaw)
        return self.low >= 0 and (self.high == np.inf or has_phases)

    def is_wide(self) -> bool:
        if not self.may_be_wide():
            return False
        quartile, far = self._tails_beside_atom([0.75, 0.005])
        return bool(far > WIDE * quartile)

    def edges(self, bins: int, log: bool = False, trim: bool = False) -> np.ndarray:
        """Classes of equal width, or of equal ratio, over all but the far tails.

        `trim` also cuts a long thin tail, which would squeeze the rest of a picture.
        """
        if self.high - self.low < np.inf:
            first, last = self.low, self.high
            if first == last:
                first, last = first - 0.5, last + 0.5
            # The mass may fill only a corner of the interval. Closing in on a pole shows nothing.
            if trim and not log and np.isfinite(self.pdf([first, last])).all():
                near, far = self.ppf([1e-4, 1 - 1e-4])
                if 0 < far - near < (last - first) / 3:
                    first, last = first if near - first < far - near else near, far
            if log and first <= 0:
                first = float(self._tails_beside_atom([0.999])[0])
        elif log:
            first, last = self._tails_beside_atom([0.999, 1e-4])
        elif self.low == -np.inf:
            first, last = self.ppf([0.001, 0.9999])
        else:
            first, body, last = self._tails_beside_atom([0.9999, 0.05, 0.001]) - self.low
            last = min(last, 2.5 * body) if trim else last
            first, last = self.low + (first if first > last / 3 else 0.0), self.low + last
        if log and first <= 0:
            raise Refusal(f"the law reaches {first:g}, so log cannot be used")
        return (np.geomspace if log else np.linspace)(first, last, bins + 1)

    def histogram(self, samples: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Counts without the atom at zero, which is no part of the density."""
        return np.histogram(samples[samples != 0] if self.atom_at_zero() else samples, edges)[0]


class HostCounts(HostLaw):
    """The same for a discrete law, with the pmf as its density."""

    _host: DiscreteLaw

    @np.errstate(all="ignore")
    def log_values(self, x: Any) -> np.ndarray:
        x = np.asarray(x, float)
        pmf, cdf, sf = self._host.masses(np.floor(np.maximum(x, 0)))
        logs = np.array([pmf.log(), log_tail(cdf, sf), log_tail(sf, cdf)])
        logs[:, x < 0], logs[0, x % 1 > 0] = [[-np.inf], [-np.inf], [0]], -np.inf
        return logs

    def ppf(self, q: Any) -> np.ndarray:
        return np.asarray(self._host.least_reaching(np.asarray(q, float), 1 - np.asarray(q, float)))

    def isf(self, q: Any) -> np.ndarray:
        return np.asarray(self._host.least_reaching(1 - np.asarray(q, float), np.asarray(q, float)))

    def edges(self, bins: int, log: bool = False, trim: bool = False) -> np.ndarray:
        """At most `bins` classes, each of whole counts."""
        first, body, last = self.ppf([1e-4, 0.95, 0.999])
        if log:
            return np.unique(np.geomspace(max(first, 1), max(last, 1) + 1, bins + 1).round()) - 0.5
        last = min(last, max(2.5 * body, 10)) if trim else last
        first = first if first > last / 3 else 0.0
        width = np.ceil((last + 1 - first) / bins)
        return np.arange(first, last + 1 + width, width) - 0.5

    def atom_at_zero(self) -> float:
        return float(self._host.atom)

    def is_wide(self) -> bool:
        return bool(self.sf([0.0])[0] > 0) and HostLaw.is_wide(self)

    def histogram(self, samples: np.ndarray, edges: np.ndarray) -> np.ndarray:
        return np.histogram(samples, edges)[0]


def marginals(model: MultivariatePhaseType) -> dict[int, Distribution]:
    """Those of the rewards that are ever earned."""
    earned = np.flatnonzero(host_form(model, "plotting").mean()).tolist()
    return {j: model.marginal(j) for j in earned}

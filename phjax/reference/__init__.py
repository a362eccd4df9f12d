"""The published sampling procedures in plain NumPy, to read, to check against, and to count.

They are slow, compute in float64, import no JAX and share no code with the rest of phjax. For many
samples, use `phjax.sample` or `phjax.prepare`.

Each takes a source of uniforms and then plain arrays, and draws one variate or one path. A bare
list as source is read from its start at every call; wrap it in `iter` to read on, or in a
`CountingSource` to see also what a procedure spends.

An exponential variate is `-ln(U) / rate`. A discrete choice takes one uniform and the first entry
whose partial sum exceeds it, with an atom at zero or the absorbing state last. The first uniform of
a phase-type draw chooses its start.
"""

from phjax.reference._bounded import exponential, gamma, normal, tabulated, uniform, weibull
from phjax.reference._combined import CombinedGenerator
from phjax.reference._counts_and_rewards import discrete_play, reward_play
from phjax.reference._cox import branches, coxian
from phjax.reference._forms import FeedbackErlangForm, to_hyper_fe, to_hypo_fe
from phjax.reference._matrix_exponential import hyper_fe, hypo_fe, inversion
from phjax.reference._phase_type import count, monocyclic, play, simple_count, simple_play
from phjax.reference._processes import Path, play_map, rap
from phjax.reference._source import CountingSource, _nonzero_uniform

# Pickles name these by their place in this module, which they keep for good.
for _named in (CombinedGenerator, CountingSource, FeedbackErlangForm, Path, _nonzero_uniform):
    _named.__module__ = __name__

__all__ = [
    "CombinedGenerator",
    "CountingSource",
    "branches",
    "count",
    "coxian",
    "discrete_play",
    "exponential",
    "gamma",
    "hyper_fe",
    "hypo_fe",
    "inversion",
    "monocyclic",
    "normal",
    "play",
    "play_map",
    "rap",
    "reward_play",
    "simple_count",
    "simple_play",
    "tabulated",
    "to_hyper_fe",
    "to_hypo_fe",
    "uniform",
    "weibull",
]

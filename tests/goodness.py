"""Goodness of fit against answers that do not come from the sampler.

Every test here has a false-alarm rate of `FALSE_ALARM` for a seed chosen at random.
"""

import numpy as np
from scipy import stats

FALSE_ALARM = 1e-5


def binned_p_value(samples, edges, cdf):
    """Pearson's test on the bins between `edges`, where the true cdf is `cdf`."""
    samples = np.asarray(samples, dtype=float).ravel()
    assert np.isfinite(samples).all()
    edges, cdf = np.asarray(edges, dtype=float), np.asarray(cdf, dtype=float)
    filled = np.minimum(cdf, 1 - cdf) * samples.size >= 20
    edges, cdf = edges[filled], cdf[filled]
    observed = np.bincount(np.searchsorted(edges, samples), minlength=edges.size + 1)
    return stats.chisquare(observed, np.diff([0, *cdf, 1]) * samples.size).pvalue


def case_p_value(samples, case):
    """Against the listed points of an entry of cases.json."""
    points = case["points"]
    return binned_p_value(samples, [p["x"] for p in points], [p["cdf"] for p in points])


def law_p_value(samples, law):
    """Against anything with `ppf` and `cdf`, such as a frozen scipy.stats law."""
    tail = np.array([1e-4, 1e-3, 1e-2])
    levels = np.concatenate([tail, np.linspace(0.05, 0.95, 19), 1 - tail[::-1]])
    edges = np.unique(np.asarray(law.ppf(levels), dtype=float))
    return binned_p_value(samples, edges, law.cdf(edges))

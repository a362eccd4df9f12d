"""High-precision answers from mpmath, which share nothing with the library."""

import mpmath as mp
import numpy as np


@mp.workdps(60)
def dense_values(alpha, A, x):
    """(pdf, cdf, sf) at one x, as mpmath numbers."""
    A = mp.matrix(np.asarray(A, float).tolist())
    vector = mp.matrix([np.asarray(alpha, float).tolist()]) * mp.expm(A * float(x))
    sf = mp.fsum(vector)
    return -mp.fsum(vector * A), 1 - sf, sf


@mp.workdps(60)
def erlang_values(probs, orders, rates, x):
    """(pdf, cdf, sf) of a mixture without an atom."""
    pdf = cdf = sf = mp.mpf(0)
    for p, k, rate in zip(probs, orders, rates, strict=True):
        y = mp.mpf(float(x)) * rate
        pdf += p * rate * mp.exp((k - 1) * mp.log(y) - y - mp.loggamma(k))
        cdf += p * mp.exp(k * mp.log(y) - y - mp.loggamma(k + 1)) * _lower_series(k, y)
        sf += p * mp.gammainc(k, y, regularized=True)
    return pdf, cdf, sf


def _lower_series(k, y):
    return mp.hyp1f1(1, k + 1, y, maxterms=10**6)

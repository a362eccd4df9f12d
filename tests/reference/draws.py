"""Repeated draws from a reference procedure, with what each one spent."""

from types import SimpleNamespace

import numpy as np
from scipy import stats

from phjax.reference import CountingSource
from tests.goodness import FALSE_ALARM

TOTALS = ("uniforms", "logs", "exps", "steps", "tries")


def spent(source):
    return tuple(getattr(source, name) for name in TOTALS)


def draw(procedure, *args, n=3000, **kwargs):
    source = CountingSource(np.random.default_rng(1))
    rows = np.array([(procedure(source, *args, **kwargs), *spent(source)) for _ in range(n)])
    each = np.diff(rows[:, 1:], axis=0, prepend=0)
    return SimpleNamespace(x=rows[:, 0], **dict(zip(TOTALS, each.T, strict=True)))


def has_mean(samples, mean):
    return stats.ttest_1samp(samples, mean).pvalue > FALSE_ALARM

"""For a key, each method draws what it drew in the release, and so do the automatic choices."""

import pytest

from tests.release import subjects
from tests.release.answers import TOLERANCE, assert_agrees, recorded

QUESTIONS, ANSWERS = subjects.results(), recorded("results")
# The other laws' choices each compile one more kernel of a method that is pinned already.
QUICK = ("PhaseType", "HyperExponential", "HyperErlang", "Uniform")
SLOW = {f"{n}-{choice}" for n in subjects.LAWS if n not in QUICK for choice in ("auto", "exact")}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in SLOW)) for n in QUESTIONS]
)
@pytest.mark.mostly_thorough("float32")
def test_the_stream_is_that_of_the_release(name, dtype):
    assert_agrees(QUESTIONS[name](), ANSWERS[f"{dtype}-{name}"], TOLERANCE[dtype.name])

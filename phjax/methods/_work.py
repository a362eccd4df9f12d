"""Limits for the methods whose work has no bound."""

from typing import Any

import jax

from phjax._arrays import Scalar
from phjax.models._rules import Rule, holds

# Expected steps for one draw, and for one call.
MOST_STEPS_A_SAMPLE = 1e7
MOST_STEPS_A_CALL = 1e11


def _alternative(method: str) -> str:
    if method == "reward_play":
        return "Use phjax.chunks for many draws, or marginal(j), which does not walk"
    return "Leave out the method, or use 'inversion': its time does not depend on the steps"


def one_draw_rule(method: str, steps: Scalar) -> Rule:
    return Rule(
        steps <= MOST_STEPS_A_SAMPLE,
        steps,
        f"method {method!r} can take about {{value}} steps for one draw, and the limit is "
        f"{MOST_STEPS_A_SAMPLE:g}. {_alternative(method)}",
    )


def within_work_limit(method: str, steps: Any, count: Any, valid: Any) -> jax.Array | None:
    """Refuse `count` draws that would take too long. For traced `steps`, narrow `valid`."""
    if steps is None:
        return valid
    total = steps * (count * 1.0)
    if isinstance(total, float) and total <= MOST_STEPS_A_CALL:
        return valid
    draws = count if isinstance(count, int) else "these"
    message = (
        f"method {method!r} would take about {{value}} steps for {draws} draws, and the limit of "
        f"one call is {MOST_STEPS_A_CALL:g}. {_alternative(method)}"
    )
    return holds([Rule(total <= MOST_STEPS_A_CALL, total, message)], valid)

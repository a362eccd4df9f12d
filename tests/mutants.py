"""Plant errors, one at a time in a copy, and see that the default tests catch each.

python -m tests.mutants [WORD ...] runs those whose description holds a word.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
# The pinned streams would catch any change, right or wrong, so they are not asked.
REFERENCE = "tests/methods/test_against_reference.py"
VARIATES = "tests/variates"
TABLE = "tests/methods/test_table.py"


class Mutant(NamedTuple):
    error: str
    file: str
    right: str
    wrong: str
    tests: str


MUTANTS = [
    Mutant(
        "the laws of a batch share their random bits",
        "sampling/_each.py",
        "i * count + place",
        "i * count",
        "tests/sampling/test_batch_draws.py -k Coxian",
    ),
    Mutant(
        "a quantile in lanes forgets the atom",
        "linalg/_lane_quantiles.py",
        "below - at_zero",
        "below",
        "tests/sampling/test_batch_draws.py -k six_decades",
    ),
    Mutant(
        "a rate off by 1% in the walks",
        "methods/_walk.py",
        "-1 / A.diagonal()",
        "-1.01 / A.diagonal()",
        f"{REFERENCE} -k play",
    ),
    Mutant(
        "a rate off by 1% in Count",
        "methods/_count.py",
        "stays * walk",
        "1.01 * stays * walk",
        "tests/methods/test_goodness.py -k cyclic3-count",
    ),
    Mutant(
        "a rate off by 1% in the blocks",
        "methods/_blocks.py",
        "(1 / rates",
        "(1.01 / rates",
        "tests/methods/test_goodness.py -k cyclic3-monocyclic",
    ),
    Mutant(
        "a rate off by 1% in SimpleCount",
        "methods/_simple_count.py",
        "(1 / rates",
        "(1.01 / rates",
        f"{REFERENCE} -k simple_count",
    ),
    Mutant(
        "a rate off by 1% in SimplePlay",
        "methods/_simple_play.py",
        "(1 / law",
        "(1.01 / law",
        f"{REFERENCE} -k simple_play",
    ),
    Mutant(
        "a rate off by 1% in the branches",
        "methods/_branches.py",
        "(1 / law",
        "(1.01 / law",
        "tests/methods/test_branches.py",
    ),
    Mutant(
        "a rate off by 1% in a MAP",
        "methods/arrivals/_play.py",
        "(-1 / D0",
        "(-1.01 / D0",
        "tests/sampling/test_arrivals.py",
    ),
    Mutant(
        "paths side by side that pass their last arrival",
        "methods/arrivals/_play.py",
        "(packing.arrivals(words) < room)",
        "(packing.arrivals(words) <= room)",
        "tests/sampling/test_arrivals_streams.py -k depend_on_the_others",
    ),
    Mutant(
        "a clock of counts that drops a carry",
        "sampling/_clock.py",
        "count * self.width.high + carry",
        "count * self.width.high",
        "tests/sampling/test_in_time.py -k clock_finds",
    ),
    Mutant(
        "a path's gradient that forgets how an interval moves the vector",
        "sampling/_path_gradients.py",
        "d_before + _scaled(drift, dx)",
        "d_before",
        "tests/sampling/test_path_gradients.py",
    ),
    Mutant(
        "a variance of counts with half its covariance",
        "models/_counting.py",
        "2 * t * excess",
        "t * excess",
        "tests/sampling/test_in_time.py -k every_scale",
    ),
    Mutant(
        "a geometric variate from 1",
        "variates/_continuous.py",
        "jnp.floor(exponential",
        "jnp.ceil(exponential",
        f"{VARIATES} -k geometric",
    ),
    Mutant(
        "a uniform of 32 bits",
        "_streams.py",
        " + self.low.astype(dtype)",
        "",
        f"{VARIATES} -k extreme",
    ),
    Mutant(
        "a gamma variate centred wrongly",
        "variates/_continuous.py",
        "shape - 1 / 3",
        "shape - 1 / 2",
        f"{VARIATES} -k erlang",
    ),
    Mutant(
        "a gamma variate never rejected",
        "variates/_continuous.py",
        "> excess",
        "> 0 * excess",
        f"{VARIATES} -k acceptance",
    ),
    Mutant(
        "a carry lost in the thresholds",
        "variates/_discrete.py",
        "high + (low_sums < low)",
        "high",
        f"{VARIATES} -k rare",
    ),
    Mutant(
        "a lone draw trusts its guide too far",
        "variates/_discrete.py",
        "passes(guess + 1)",
        "passes(guess + 2)",
        f"{VARIATES} -k partial_sums",
    ),
    Mutant(
        "a counter reused within a step",
        "methods/_play.py",
        "2 * steps + 1",
        "2 * steps",
        f"{REFERENCE} -k play",
    ),
    Mutant(
        "a counter reused by Count's phases",
        "methods/_count.py",
        "phase * ERLANG_SLOTS",
        "0",
        "tests/methods/test_goodness.py -k count",
    ),
    Mutant(
        "a counter reused by the blocks",
        "methods/_blocks.py",
        " + j * _SLOTS_A_BLOCK",
        "",
        f"{REFERENCE} -k monocyclic",
    ),
    Mutant(
        "a counter reused by the acceptance test",
        "methods/_rejection.py",
        "stream.bits(1)",
        "stream.bits(0)",
        f"{REFERENCE} -k rejection",
    ),
    Mutant(
        "a counter reused by every chunk",
        "variates/_batches.py",
        "(begin + position)",
        "(position)",
        "tests/methods/test_every_method.py -k shape",
    ),
    Mutant(
        "a counter that wraps at 2**32",
        "_streams.py",
        "(low < self.low)",
        "(low < low)",
        "tests/test_streams.py",
    ),
    Mutant(
        "a table that rounds a cell's position",
        "methods/table/_layout.py",
        "place.distance.view",
        "(place.distance * (1 + 1e-9)).view",
        f"{TABLE} -k extreme",
    ),
    Mutant(
        "a series cut short",
        "linalg/_ladder.py",
        "(18, 100)",
        "(5, 100)",
        "tests/models/test_functions.py -k mpmath",
    ),
    Mutant(
        "a Poisson series cut short",
        "linalg/_uniformised.py",
        "(8.5, 13)",
        "(2, 2)",
        "tests/models/test_many_laws.py -k mpmath",
    ),
    Mutant(
        "an adjoint that forgets the later half of a squaring",
        "linalg/_ladder.py",
        "matrix += product(rung.matrix, later.matrix, transposed=True)",
        "matrix *= 2",
        "tests/models/test_many_laws.py -k by_squaring",
    ),
    Mutant(
        "rungs that are not balanced",
        "linalg/_ladder.py",
        "rung.matrix / total[:, None]",
        "rung.matrix",
        "tests/models/test_functions.py -k slow_absorption",
    ),
    Mutant(
        "a gradient without the lower half",
        "models/_implicit.py",
        "dx -= change",
        "dx -= 0 * change",
        "tests/sampling/test_sample_gradients.py",
    ),
    Mutant(
        "counts whose later half is too likely",
        "methods/_bisection.py",
        "powers.in_phases() * ends",
        "1.03 * powers.in_phases() * ends",
        "tests/sampling/test_counts_and_rewards.py -k counts_have_their_law",
    ),
    Mutant(
        "counts from an alias table that forgets a gift",
        "variates/_aliases.py",
        "alias[rich[:-1]] = rich[1:]",
        "pass",
        "tests/sampling/test_counts_and_rewards.py -k alias_table",
    ),
    Mutant(
        "a composed sum that forgets the atom of its second term",
        "compose/_sums.py",
        "first.exits * second.atom",
        "first.exits * 0",
        "tests/compose -k transform_of_a_sum",
    ),
    Mutant(
        "a composed system whose equal parts age at the rate of one",
        "compose/_order.py",
        "counts[state, phase][move]",
        "counts[state, phase][move].clip(0, 1)",
        "tests/compose -k order_statistic_counts",
    ),
    Mutant(
        "a truncated law whose draws ignore what lies above it",
        "models/_window.py",
        "xp.logaddexp(window.log_above,",
        "xp.logaddexp(-np.inf,",
        "tests/models/test_truncated.py -k float32-erlang-at-1e-100-None",
    ),
    Mutant(
        "rewards off by 2%",
        "methods/_reward_play.py",
        "xp.pad(law.rewards",
        "xp.pad(1.02 * law.rewards",
        "tests/sampling/test_counts_and_rewards.py -k rewards_have_their_moments",
    ),
    Mutant(
        "rewards whose marginal loses the walks that earn nothing",
        "models/_reward.py",
        "(exits + matmul(moves, missed))",
        "exits",
        "tests/models/test_multivariate.py -k transform_of_its_reward",
    ),
    Mutant(
        "an inverse in lanes that forgets the exits of a removed phase",
        "linalg/_inverse.py",
        "share, leaving + into * share)",
        "share, leaving)",
        "tests/linalg -k many_chains",
    ),
    Mutant(
        "a thinned process that loses the moves of its dropped arrivals",
        "compose/_processes.py",
        "((1 - keep) * matrices[1:])",
        "(0 * matrices[1:])",
        "tests/compose -k thinned",
    ),
    Mutant(
        "a stop-loss that omits the rest of its panel",
        "models/_integrals.py",
        "inside, edges[after])",
        "inside, inside)",
        "tests/models/test_scipy_names.py -k summaries",
    ),
    Mutant(
        "a fit that takes a censored time for an exact one",
        "fit/_likelihood.py",
        "SURVIVAL, DENSITY)",
        "DENSITY, DENSITY)",
        "tests/fit/test_phase_type.py -k recovered",
    ),
    Mutant(
        "a fitted process whose slopes forget the stationary start",
        "fit/_trace_likelihood.py",
        "+= np.outer(visits, by_start)",
        "+= 0 * np.outer(visits, by_start)",
        "tests/fit/test_derivatives.py -k trace",
    ),
    Mutant(
        "a CF-1 weight off by 1%",
        "transform/_triangular.py",
        "(slower / rate)",
        "(1.01 * slower / rate)",
        "tests/transform",
    ),
    Mutant(
        "a block with the wrong angle",
        "transform/_polynomials.py",
        "    return tangent\n",
        "    return tangent * 101 / 100\n",
        "tests/transform",
    ),
    Mutant(
        "a similarity transposed",
        "transform/_basis.py",
        "np.linalg.inv(basis)",
        "np.linalg.inv(basis.T)",
        "tests/transform/test_basis.py",
    ),
]


def first_failure(mutant):
    """pytest's line about the test that catches it, or None."""
    with tempfile.TemporaryDirectory() as folder:
        for part in ("phjax", "tests"):
            shutil.copytree(ROOT / part, Path(folder, part))
        shutil.copy(ROOT / "pyproject.toml", folder)
        path = Path(folder, "phjax", mutant.file)
        path.write_text(path.read_text().replace(mutant.right, mutant.wrong, 1))
        command = [sys.executable, "-m", "pytest", "-x", "-m", "not slow", *mutant.tests.split()]
        lines = subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout
        return next((line for line in lines.splitlines() if line.startswith("FAILED")), None)


if __name__ == "__main__":
    missed = 0
    for mutant in MUTANTS:
        if any(word in mutant.error for word in sys.argv[1:] or [""]):
            failure = first_failure(mutant)
            missed += not failure
            print("caught" if failure else "MISSED", mutant.error, "\n ", failure or "", flush=True)
    sys.exit(bool(missed))

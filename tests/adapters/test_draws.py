import copy
import pickle
import subprocess
import sys
from itertools import islice
from pathlib import Path

import ciw
import jax
import numpy as np
import pytest
import simpy
from scipy import stats

import phjax
from phjax.adapters import CiwBatchSizes, CiwDistribution, Draws
from tests.cases import PROCESSES, build
from tests.goodness import FALSE_ALARM, law_p_value

KEY = jax.random.key(3)
LAW = phjax.HyperErlang([1.0], [2], [4.0])
COUNT = 256


def take(draws, count):
    return list(islice(draws, count))


def stream(start=0):
    return np.asarray(phjax.sample(KEY, LAW, COUNT, start=start))


def path():
    return phjax.arrivals(KEY, build("marked_map"), COUNT)


@pytest.mark.parametrize("buffer", [1, 7, COUNT])
def test_values_are_the_keyed_stream(buffer):
    draws = Draws(KEY, LAW, start=2**40, buffer=buffer)
    values = [draws() for _ in range(COUNT)]
    np.testing.assert_allclose(values, stream(2**40), rtol=1e-6)
    assert (type(values[0]), draws.index, draws.mark) == (float, 2**40 + COUNT, 1)


def test_a_sampler_keeps_its_method_and_precision():
    with jax.enable_x64(True):
        sampler = phjax.prepare(LAW, "table")
        draws, expected = Draws(KEY, sampler, buffer=COUNT), sampler.sample(KEY, COUNT).tolist()
    assert take(draws, COUNT) == expected


@pytest.mark.parametrize("buffer", [7, COUNT])
def test_a_process_gives_one_path(buffer):
    draws = Draws(KEY, build("marked_map"), buffer=buffer)
    intervals, marks = zip(*((draws(), draws.mark) for _ in range(COUNT)), strict=True)
    np.testing.assert_allclose(intervals, path().intervals, rtol=1e-5)
    assert list(marks) == path().marks.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("name", PROCESSES)
def test_every_process_by_inversion(name):
    draws = Draws(KEY, build(name), method="inversion", buffer=7)
    expected = phjax.arrivals(KEY, build(name), 50, method="inversion").intervals
    np.testing.assert_allclose(take(draws, 50), expected, rtol=1e-4)


@pytest.mark.parametrize(
    "source", [lambda: LAW, lambda: build("marked_map")], ids=["law", "process"]
)
def test_a_copy_goes_on_from_the_same_place(source):
    draws = Draws(KEY, source(), buffer=7)
    take(draws, 10)
    copies = [copy.copy(draws), copy.deepcopy(draws), pickle.loads(pickle.dumps(draws))]
    expected = take(draws, 20)
    assert all(take(twin, 20) == expected for twin in copies)


def test_simpy_queue_follows_lindleys_recursion():
    env, waits, service = simpy.Environment(), [], Draws(KEY, LAW, buffer=7)
    server = simpy.Resource(env)

    def customer(arrival):
        yield env.timeout(arrival)
        with server.request() as turn:
            yield turn
            waits.append(env.now - arrival)
            yield env.timeout(service())

    for number in range(COUNT):
        env.process(customer(0.6 * number))
    env.run()
    expected = [0.0]
    for time in stream()[:-1].tolist():
        expected.append(max(expected[-1] + time - 0.6, 0))
    np.testing.assert_allclose(waits, expected, atol=1e-5)


def tandem(service, nodes):
    return ciw.create_network(
        arrival_distributions=[ciw.dists.Deterministic(0.6)] + [None] * (nodes - 1),
        service_distributions=[service] * nodes,
        number_of_servers=[1] * nodes,
        routing=np.eye(nodes, k=1).tolist(),
    )


def service_times(simulation, node=1):
    records = sorted(simulation.get_all_records(), key=lambda record: record.id_number)
    return [record.service_time for record in records if record.node == node]


def run(network, customers=COUNT):
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(customers)
    return simulation


def test_ciw_serves_with_the_keyed_stream():
    service = CiwDistribution(KEY, LAW, buffer=7)
    np.testing.assert_allclose(service_times(run(tandem(service, 1))), stream(), rtol=1e-6)
    assert (service.mean, service.variance, service.upper_limit) == (0.5, 0.125, np.inf)


def test_ciw_nodes_and_replications_are_independent_and_repeatable():
    def experiment():
        network = tandem(CiwDistribution(KEY, LAW, buffer=COUNT), 2)
        runs = [run(network, 1000) for _ in range(2)]
        return [service_times(simulation, node)[:1000] for simulation in runs for node in (1, 2)]

    times = experiment()
    assert times == experiment()
    assert stats.spearmanr(times, axis=1).pvalue[np.triu_indices(4, 1)].min() > FALSE_ALARM / 6
    assert law_p_value(times, stats.gamma(2, scale=0.25)) > FALSE_ALARM
    assert law_p_value(times, stats.gamma(2, scale=0.28)) < FALSE_ALARM


def test_copies_of_a_used_distribution_do_not_repeat_it():
    service = CiwDistribution(KEY, LAW, buffer=7)
    service.sample()
    difference = service - service
    assert all(difference.sample() != 0 for _ in range(10))


def test_a_copied_simulation_goes_on_alike():
    simulation = run(tandem(CiwDistribution(KEY, LAW, buffer=7), 1), 5)
    twin = copy.deepcopy(simulation)
    twin.simulate_until_max_customers(COUNT)
    np.testing.assert_allclose(service_times(twin), stream(), rtol=1e-6)


def busy_network():
    """Distributions in every place where Ciw takes one. The third node is reached late."""
    gap, first, second, patience = (
        CiwDistribution(key, LAW, buffer=7) for key in jax.random.split(KEY, 4)
    )
    return ciw.create_network(
        arrival_distributions=[gap, None, None],
        service_distributions=[first + second, ciw.dists.Deterministic(30.0), second],
        reneging_time_distributions=[patience, None, None],
        routing=ciw.routing.NetworkRouting(
            [ciw.routing.Direct(2), ciw.routing.Direct(3), ciw.routing.Leave()]
        ),
        number_of_servers=[1, 50, 1],
    )


@pytest.mark.parametrize("until", [0, 20, 40])
@pytest.mark.parametrize("network_first", [False, True], ids=["alone", "after its network"])
def test_a_copied_simulation_goes_on_alike_at_every_node(until, network_first):
    def history(simulation):
        simulation.simulate_until_max_time(60)
        records = simulation.get_all_records()
        return [(r.id_number, r.node, r.record_type, r.exit_date) for r in records]

    one, undisturbed = ciw.Simulation(busy_network()), ciw.Simulation(busy_network())
    if until:
        one.simulate_until_max_time(until)
    twin = copy.deepcopy([one.network, one] if network_first else [one])[-1]
    expected = history(undisturbed)
    assert {(1, "renege"), (3, "service")} <= {record[1:3] for record in expected}
    assert history(twin) == expected
    assert history(one) == expected


def test_a_copied_network_is_an_independent_replication():
    network = tandem(CiwDistribution(KEY, LAW, buffer=7), 1)
    twin = copy.deepcopy(network)
    assert not set(service_times(run(network))) & set(service_times(run(twin)))


def test_ciws_coxian_leaves_after_a_stage_and_ours_before():
    rates, probs = [2.0, 1.0, 4.0], [0.3, 0.5, 1.0]
    ours = phjax.Coxian([0, *probs[:-1]], rates)
    theirs = np.array(ciw.dists.Coxian(rates, probs).absorbing_matrix)
    np.testing.assert_allclose(ours.A, theirs[:-1, :-1])
    np.testing.assert_array_equal(ours.alpha, [1, 0, 0])


def batch_network(arrivals):
    return ciw.create_network(
        arrival_distributions=[arrivals],
        batching_distributions=[CiwBatchSizes()],
        service_distributions=[ciw.dists.Deterministic(0.0)],
        number_of_servers=[1],
    )


def test_ciw_takes_a_process_with_its_marks_as_batches():
    simulation = run(batch_network(CiwDistribution(KEY, build("marked_map"), buffer=7)))
    dates = sorted(record.arrival_date for record in simulation.get_all_records())
    expected = np.repeat(np.cumsum(path().intervals.tolist()), path().marks)
    np.testing.assert_allclose(dates, expected[: len(dates)], rtol=1e-5)
    assert len(set(dates)) < len(dates) == COUNT


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Draws(0, LAW), "key must come from"),
        (lambda: Draws(jax.random.split(KEY), LAW), "batch of keys"),
        (lambda: Draws(KEY, [1.0]), "source must be"),
        (lambda: Draws(KEY, LAW, buffer=0), "buffer must be at least 1"),
        (lambda: Draws(KEY, LAW, buffer=10**9), "phjax.chunks"),
        (lambda: Draws(KEY, LAW, start=-1), "start must be"),
        (lambda: Draws(KEY, LAW).mark, "no mark yet"),
        (lambda: Draws(KEY, phjax.prepare(LAW, None), method="play"), "the Sampler has"),
        (lambda: jax.jit(lambda key: Draws(key, LAW)())(KEY), "cannot be traced"),
        (lambda: run(batch_network(ciw.dists.Exponential(1))), "belongs in batching"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_call_under_jit_is_refused_and_skips_nothing():
    draws = Draws(KEY, build("marked_map"), buffer=COUNT)
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lambda: draws())()
    assert take(draws, COUNT) == path().intervals.tolist()


def test_a_process_has_no_start():
    with pytest.raises(ValueError, match="no shortcut"):
        Draws(KEY, build("mmpp2"), start=5)


def test_importing_needs_no_other_library():
    script = (
        "import sys; sys.modules.update(ciw=None, simpy=None, numpyro=None)\n"
        "from phjax.adapters import *\n"
        "print(Draws.__name__)\n"
        "from phjax.adapters import NumPyroDistribution"
    )
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=root)
    assert done.stdout == "Draws\n"
    assert "NumPyroDistribution needs numpyro (" in done.stderr
    assert "run `pip install --upgrade numpyro`" in done.stderr

"""One stream, drawn by many processes. Each device draws its own block, with no communication.

With no arguments this is one process and opens no socket. For two, run this with I = 0 and I = 1:

    python examples/many_machines.py --coordinator 127.0.0.1:9876 --processes 2 --id I

Across machines, give an address of process 0's machine; the coordinator listens on it alone. On the
CPU, JAX's collectives (Gloo) also listen, on the address of each machine's host name.
`--no-collectives` turns them off: JAX then runs no program across processes, so each process shards
its own part of the stream over its own devices.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import phjax

MODEL = phjax.HyperErlang([0.4, 0.6], [1, 3], [0.5, 2.0])
TRAFFIC = phjax.compose.mmpp([[-0.1, 0.1], [0.05, -0.05]], [10, 1])
PER_DEVICE = 2**14


def options():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--coordinator", metavar="ADDRESS:PORT")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--id", type=int, default=0)
    parser.add_argument("--no-collectives", action="store_true")
    parser.add_argument("--output", type=Path, help="a folder for the blocks, as FIRST_INDEX.npy")
    chosen = parser.parse_args()
    if (chosen.processes, chosen.id) != (1, 0) and not chosen.coordinator:
        parser.error("several processes need --coordinator")
    return chosen


def draw_paths(key, sharding):
    """The paths of an arrival process are shared out in the same way."""
    shape = 4 * jax.device_count()
    intervals = phjax.arrivals(key, TRAFFIC, 100, shape=shape, out_sharding=sharding).intervals
    alone = np.asarray(phjax.arrivals(key, TRAFFIC, 100, shape=shape).intervals)
    for shard in intervals.addressable_shards:
        print(f"paths from {shard.index[0].start or 0}: mean {np.mean(shard.data):.6f}")
        np.testing.assert_allclose(shard.data, alone[shard.index], rtol=1e-5)


def main():
    chosen = options()
    if chosen.coordinator:
        if chosen.no_collectives:
            jax.config.update("jax_cpu_collectives_implementation", None)
        jax.distributed.initialize(
            chosen.coordinator,
            chosen.processes,
            chosen.id,
            coordinator_bind_address=chosen.coordinator,
            cluster_detection_method="deactivate",
        )

    devices, start = jax.devices(), 0
    if chosen.no_collectives:
        devices = jax.local_devices()
        start = jax.devices().index(devices[0]) * PER_DEVICE
    sharding = NamedSharding(Mesh(devices, ("devices",)), PartitionSpec("devices"))
    key, sampler = jax.random.key(0), phjax.prepare(MODEL, exact=True)
    samples = sampler.sample(key, len(devices) * PER_DEVICE, start=start, out_sharding=sharding)

    alone = np.asarray(sampler.sample(key, jax.device_count() * PER_DEVICE))
    for shard in samples.addressable_shards:
        first, block = start + (shard.index[0].start or 0), np.asarray(shard.data)
        expected = alone[first : first + PER_DEVICE]
        print(
            f"process {jax.process_index()} of {jax.process_count()}, samples from {first}: "
            f"mean {block.mean():.6f}; drawn by one device {expected.mean():.6f}"
        )
        np.testing.assert_allclose(block, expected, rtol=1e-5)
        if chosen.output:
            chosen.output.mkdir(parents=True, exist_ok=True)
            np.save(chosen.output / f"{first}.npy", block)
    if not chosen.no_collectives:
        draw_paths(key, sharding)
    jax.distributed.shutdown()


if __name__ == "__main__":
    main()

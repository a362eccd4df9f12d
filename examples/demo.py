"""Draw ten million samples of a phase-type law, and compare them with the exact answers."""

import time

import jax

import phjax

COUNT = 10_000_000


def main():
    model = phjax.PhaseType([0.7, 0.1, 0.2], [[-1, 0.9, 0.1], [1.5, -2, 0.5], [2.5, 0, -3]])
    sampler = phjax.prepare(model)
    print(model, sampler, sep="\n")

    sampler.sample(jax.random.key(1), COUNT).block_until_ready()  # compiles
    began = time.perf_counter()
    x = sampler.sample(jax.random.key(0), COUNT).block_until_ready()
    print(f"{COUNT:,} samples in {time.perf_counter() - began:.3f} s")

    far = model.isf(1e-4)
    print(f"mean          {x.mean():.3f}, exactly {model.mean():.3f}")
    print(f"above {far:.1f}   {(x > far).sum()}, expected {COUNT * 1e-4:.0f}")
    assert abs(x.mean() - model.mean()) < 5 * model.std() / COUNT**0.5


if __name__ == "__main__":
    main()

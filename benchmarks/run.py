"""phjax beside its peers, on JAX's default device. Run nothing else meanwhile."""

import argparse
import os
import pkgutil
from importlib import import_module

from benchmarks import groups

HEADLINE = ["tables", "kernel", "exact"]
OTHERS = [group.name for group in pkgutil.iter_modules(groups.__path__)]
GROUPS = list(dict.fromkeys(HEADLINE + OTHERS))


def draw_chart(rows, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 0.3 * len(rows) + 1), layout="constrained")
    axes = figure.subplots()
    labels = [f"{row.work}, beside {row.peer.split(' `')[0]}".replace("`", "") for row in rows]
    bars = axes.barh(labels, [row.ratio - 1 for row in rows], left=1, color="#4c78a8")
    axes.bar_label(bars, [f"{row.ratio:.3g}" for row in rows], padding=3)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlabel="times as fast as the peer", ylim=(len(bars) - 0.4, -0.6))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.margins(x=0.1)
    figure.savefig(path, dpi=90)


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=["headline", *GROUPS],
        default=GROUPS,
        help=f"groups of rows; headline stands for {', '.join(HEADLINE)}",
    )
    parser.add_argument("--one-core", action="store_true", help="hold both sides to one core")
    parser.add_argument(
        "--isa", choices=["AVX", "AVX2", "AVX512"], help="the newest instructions that XLA may use"
    )
    parser.add_argument("--chart", help="write the ratios as a picture")
    arguments = parser.parse_args()
    if arguments.one_core and not hasattr(os, "sched_setaffinity"):
        parser.error("--one-core needs a system that can pin a process to a core, such as Linux")
    return arguments


def main():
    arguments = parse_arguments()
    # Both must precede the import of JAX and NumPy, which start their threads by them.
    if arguments.one_core:
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    if arguments.isa:
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_max_isa={arguments.isa}".strip()
    from benchmarks.timing import Row, machine, print_header, print_row

    chosen = arguments.only + HEADLINE * ("headline" in arguments.only)
    print_header(machine(), "work", "beside", "measured", "target")
    rows = []
    for name in (name for name in GROUPS if name in chosen):
        for row in import_module(f"benchmarks.groups.{name}").rows():
            print_row(*row.cells())
            rows.append(row)
    if arguments.chart:
        draw_chart([row for row in rows if isinstance(row, Row)], arguments.chart)


if __name__ == "__main__":
    main()

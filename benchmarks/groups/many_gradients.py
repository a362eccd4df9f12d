"""Gradients of many laws at one point each."""

from benchmarks.groups.many_laws import beside_expm


def rows():
    yield from beside_expm(3, "logpdf", gradient=True, mapped=True)
    yield from beside_expm(10, "logsf", gradient=True)
    yield from beside_expm(20, "logpdf", gradient=True)

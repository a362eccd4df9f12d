"""Each file here is a group of rows, which `benchmarks.run` finds by its name.

Its `rows()` yields a `Row` for each race against a peer, or a `Budget` for figures without one.
"""

"""Types, units, limits, threads and the checks of input.

May import only `errors`.
"""

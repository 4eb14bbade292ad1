"""Types, units, limits, threads and the plain argument checks.

May import only `errors`.
"""

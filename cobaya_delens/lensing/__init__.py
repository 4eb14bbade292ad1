"""`lens`, `delens` and `LensingKernel`, and the solver behind them.

May import `kernels` and the layers below it.
"""

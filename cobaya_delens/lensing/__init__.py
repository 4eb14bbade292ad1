"""`lens`, `delens` and `LensingKernel`, and the solver behind them."""

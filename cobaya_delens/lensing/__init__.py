"""`lens`, `delens` and `LensingKernel`, and the judgement of their input.

May import `kernels` and the layers below it.
"""

"""The figures. Only this folder imports matplotlib.

May import any layer but `cli`.
"""

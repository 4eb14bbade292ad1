"""A survey's noise, and what it allows: reconstruction, delensed maps, their covariance.

May import `files` and the layers below it.
"""

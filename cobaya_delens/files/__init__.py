"""Input, output and the disk cache.

May import `bands` and the layers below it.
"""

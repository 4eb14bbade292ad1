"""From bytes to numbers: text, FITS and .npy, with no view on what the numbers mean.

May import nothing else of `reading`.
"""

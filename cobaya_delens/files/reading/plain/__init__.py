"""Working out what the columns of a plain table hold, and on what scale.

May import `raw`.
"""

"""The Cobaya components. In YAML they go by their short names, such as cobaya_delens.Delens.

May import `wmap9`, `models` and the layers below them.
"""

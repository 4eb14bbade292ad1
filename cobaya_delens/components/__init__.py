"""The Cobaya components. In YAML they go by their short names, such as cobaya_delens.Delens."""

BIBTEX_FILE = "cobaya_delens.bibtex"

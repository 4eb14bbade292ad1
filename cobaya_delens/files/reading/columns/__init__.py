"""Working out what each column of a table holds, and on what scale."""

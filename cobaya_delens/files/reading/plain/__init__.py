"""Turning a table whose columns are known into spectra or bandpowers."""

"""The figures. Only this folder imports matplotlib."""

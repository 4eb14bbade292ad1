"""What the components and their sources share, and all that they rely on in Cobaya."""

"""What the commands share: their flags, reading what those name, and writing results."""

"""What a combined result says of itself: whether its data agree, and what limits it."""

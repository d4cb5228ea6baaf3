"""What a run returns, and the verdict on it."""

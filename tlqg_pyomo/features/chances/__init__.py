"""What the requirements with a probability share: the true state's spread, and margins on it."""

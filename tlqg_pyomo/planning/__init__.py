"""What every formulation shares, from the first guess to the verified plan."""

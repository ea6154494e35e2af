"""What a plan must meet: each requirement as an object that owns its part of the model."""

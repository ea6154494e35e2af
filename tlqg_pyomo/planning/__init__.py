"""The search for a verified plan: building the model, first guesses, rounds and replans."""

"""The search: from first guesses, through rounds of solves, to the cheapest verified plan."""

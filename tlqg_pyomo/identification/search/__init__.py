"""The search for the likeliest values of the parameters, and how well it determines them."""

"""Planning again during a run, on the last steps of the model that made the first plan."""

"""The limits on the controls, on how fast they change, and on the states."""

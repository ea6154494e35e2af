"""The solvers: the embedded IPOPT and the external executables."""

"""The solvers: a Pyomo model in, and its values and multipliers out.

`nlp` reads a model as one scaled nonlinear program. `embedded` compiles that for a solver in this
process, and `ampl` writes it for an executable. A `Runner` is the one way to call either, and
`optimality` checks the answer.
"""

"""The optimality conditions and Newton's step on them, which both solvers share."""

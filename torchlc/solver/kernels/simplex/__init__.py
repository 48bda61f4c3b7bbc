"""Least squares and Huber with L1 at a scale of 0, which is the linear program

    minimise  lam sum_j l1_j |x_j| + sum_i w_i rho |z_i|    subject to  A x + z = y,  C'x = 0

Its equations are the samples and the constraints. Each has a *slack*, which for a constraint must stay 0.
All signs are allowed, so every basis is feasible, and the primal simplex method can start from any.
"""

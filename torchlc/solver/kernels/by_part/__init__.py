"""The multinomial loss under the "group" penalty, ``sum_j l1_j ‖b[:, j]‖``, which keeps or drops whole parts.

A part's K coefficients can turn as well as grow, so the support has no signs for an active set to pivot on.
Proximal gradient steps find the support, and Newton's method on it makes the solution exact. Neither forms
a matrix of the coefficients.
"""

"""The solver for disjoint groups, of parts or of one part's classes, with L1 and a ridge beside them.

A group can turn as well as grow, so it has no signs for an active set to pivot on. A proximal gradient step
lets groups enter, and Newton's method on the support makes the solution exact.
"""

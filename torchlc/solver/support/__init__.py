"""Newton's method on the support, in torch operations: one smooth loss with L1 and a ridge."""

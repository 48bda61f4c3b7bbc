"""The solver for L1 and a ridge: parts enter and leave one factor, which outlives steps and lambdas."""

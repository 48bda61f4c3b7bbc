"""What the kernels are asked for: a chain of fits, `lambda_max`, or a backward solve."""

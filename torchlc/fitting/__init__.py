"""From the user's arguments to a `Fit`: validate, standardise, solve, and read the result back."""

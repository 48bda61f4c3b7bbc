"""What a `Fit` holds, predicts and prints."""

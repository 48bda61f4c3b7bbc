"""From raw tables to log-ratios. This stands beside the model, and imports none of it."""

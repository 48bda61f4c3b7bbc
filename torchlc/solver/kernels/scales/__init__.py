"""The scales of least squares and Huber."""

"""A member's table and constraints in standard units, and products with them."""

"""The solver and its derivatives. It sees only the standard form of `form.py`."""

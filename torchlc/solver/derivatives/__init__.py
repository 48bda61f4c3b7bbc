"""The derivatives of a solution, by the implicit function theorem."""

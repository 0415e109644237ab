"""The nouns that every geometry shares, and the seam that a geometry fills in."""

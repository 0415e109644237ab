"""The classes that every geometry shares, and the interfaces that a geometry implements."""

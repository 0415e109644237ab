"""The vertical structure of a disc: everything that knows that a coordinate is a height."""

"""The posterior of a smooth distribution function."""

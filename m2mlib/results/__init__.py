"""What fitting and sampling give back, and the files that hold it."""

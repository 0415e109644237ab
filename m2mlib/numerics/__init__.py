"""Compiled tools that know no physics."""

"""`sphere.from_stars`: from a list of stars in one cluster or dwarf galaxy to a sphere's data.

`reading` has the function itself, which takes these steps in order:

    inputs, columns, membership     gather tables, coordinates and arrays as named columns
    sample, repeats                 convert them to kpc and km/s, with one entry for each star
    light                           make the constraint on the surface density
    consistency                     check that the sizes and velocities agree with each other
    foreground, peaks               tell the members from the foreground
    symmetry                        remove the system's own motion, and look for rotation
    constraints                     make the constraints on the velocities
"""

"""From the files of an integral-field observation to a galaxy's constraints.

reading        `galaxy.from_maps`
light          `galaxy.MGE.read`
columns        which column of a table is which, and in what unit
measurements   which values are usable, and whether their units are plausible
pixels         which pixels each bin has
dynamite       the files in which DYNAMITE keeps those pixels
"""

"""Tables in and out. Importing any of these modules loads astropy.

reading, writing    `Observations.read` and `Observations.write`
profiles            the reader of a table of profiles, and what a geometry must add to it
disc, sphere        each geometry's column names and constraints
profile_columns     which column of a table of profiles is which, and in what unit
columns             what that matching shares with the matching of a star catalogue
opening             from a file or an object in memory to an astropy Table
text, binary        the two families of file formats
cells               numbers, units and headers as people spell them
"""

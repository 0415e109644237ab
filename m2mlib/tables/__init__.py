"""Tables in and out. Importing its modules loads astropy."""

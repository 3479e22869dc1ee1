# The two years share a recipe; --data.root decides which is read.
extends: inat2018

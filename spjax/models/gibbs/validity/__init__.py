"""Whether an interaction defines a point process, by Ruelle's stability.

The energy of a pattern is minus the log of its interaction's factor. A process exists if the
energy of n points is at least -Bn. It does not if the energy can fall like -n², because the
density then has no finite integral. `certificates` proves the first and `collapse` the second.
"""

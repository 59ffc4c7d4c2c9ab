"""The index of stars: which spans hold each star, and where its chunks are.

It only repeats what the groups say. Each part of it names the state of the groups that it was made from, and is used
only while they are still in that state. For any other span, readers get the same entries from the groups themselves.
"""

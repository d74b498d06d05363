"""Cluster and dedup, which build on the links that a source of pairs gives.

``duplicates`` collapses exact duplicates, the source links the other rows, and ``components`` tells each linked row its
connected component. ``cluster`` then only hands out names, while ``dedup`` lets ``survivors`` decide which rows stay.
All the while each block waits under its id, and what is learnt about a row is sent to its block.
"""

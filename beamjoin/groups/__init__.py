"""Cluster and dedup, which build on the links that a join finds.

``duplicates`` collapses equal points, a join links the rest, and ``components`` tells each linked row its component.
``cluster`` then only hands out names, while ``dedup`` lets ``survivors`` walk each component. A block's *home* is its
first row, under which it waits for all mail about its rows. ``desk`` and ``post`` carry that mail and count it.
"""

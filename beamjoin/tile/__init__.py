"""The join inside one tile. Nothing here imports Beam.

``tile_plan`` holds what the planner decided for all tiles. ``duplicates`` leaves one of each group of equal points.
``join`` then goes through the buckets, lets the cheapest of the ``methods`` propose candidates, and scores them.
"""

"""The join inside one tile. Nothing here imports Beam.

``tile_plan`` holds what the planner decided for all tiles. ``join`` goes through a tile's buckets and gives each big
one to the cheapest method, which only proposes candidates: ``scan``, ``projection_filter``, ``prefixes``, ``hashing``
or the metric's own index. Before that, ``duplicates`` leaves one of each group of equal points.
"""

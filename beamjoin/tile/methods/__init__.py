"""The ways to propose the candidate pairs of a large bucket, one in each file. ``base`` has their interface."""

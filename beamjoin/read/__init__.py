"""From files and data in memory to parsed batches of points.

``source`` is the way in, and a format is one file or folder.
"""

"""How data moves between the steps of a pipeline. Nothing here knows about joins.

Large arrays are put in a ``store``, in the Arrow form of ``codec``, and only references to them pass through Beam.
``graph`` adds steps to a pipeline, and ``shuffle`` connects them by keyed ``messages``. Every step gets the
``context`` as an argument and gives ``counters``, which one last step checks. ``flink`` holds what only Flink needs.
"""

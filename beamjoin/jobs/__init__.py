"""The one way in for every command: a single pipeline that reads, joins and writes, on any runner."""

"""What every layer shares: points, blocks, columns, seeds and threads."""

"""A link over its lines: its queue, the neighbour at its other end, and the gate for sealed input.

Pure. It may import `sessions` and `protocol`.
"""

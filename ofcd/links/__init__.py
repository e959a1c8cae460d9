"""One link: its queue, the neighbour at its other end, and how the two know each other.

Pure. It may import only `protocol`.
"""

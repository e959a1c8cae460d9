"""A network: its file, its routes and its priced links.

Pure. It may import anything in `protocol` but `line`, `membership` and `io`.
"""

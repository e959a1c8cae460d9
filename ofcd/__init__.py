"""The daemon: a pure router in a thin trio shell. It has no public Python names.

Each of these imports only `protocol` and those before it: `sessions`, `links`, `clients`,
`membership`, `routing`, the shell's modules with `page` and `steward`, and `cli`.
"""

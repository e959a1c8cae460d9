"""The papers' algorithms: utilities, rules, feedback, the source's controller and the link laws.

Pure. It may import `parsing`, `wire` and the plain modules of `protocol`.
"""

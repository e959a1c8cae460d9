"""Who belongs to a network: the signed file, the edits that change it, and the tokens to join it.

Pure. It may import anything in `protocol` but `line` and `io`.
"""

"""The control of lines, with no bytes: what each carries, whether it answers, and which to use.

The daemon and the simulator both use it. Begin with `estimator`, which states the model, and go on
to `access` for what the lines of one node share.

Pure. It may import anything in `protocol` but `io`.
"""

"""The daemon's shell for a file that has an `admin_key`.

Every change goes the same way, whether it is an edit, a command, a join or an edition from a
neighbour. The file is replaced, and the node reloads. The reload then finds which edition that text
is, and on the admin's host signs a new one if it is none. So a kill at any moment leaves a file
that the next start treats as that reload would have.
"""

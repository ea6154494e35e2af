"""A planar lidar that localises the robot by matching its scans against the map.

`field` holds the walls as a signed distance field, and casts beams in it. `scans` says what a set
of beams tells of the pose, and `table` keeps that for a lattice of poses. `matching` finds the pose
of a real scan. `surrogate` is what the model has of the table. `sensor` joins these into a
`Sensor`.

A pose is (x, y, heading). Information is counted in units of the *floor*, the least error that a
scan leaves, however many beams it has. A direction of the pose then has from 0 to 1 of it.
"""

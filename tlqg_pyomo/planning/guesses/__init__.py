"""First guesses: the trajectories from which the optimiser starts.

A guess is made in three stages, and the modules use these words for them:

1. A *route* is a polyline (count, 2) from the start to the goal. If it detours by a *viewpoint*, a
   place where the sensors work well, it is a *tour*. See the folder `routing`.
2. A *sketch* is a state for each step (K + 1, nx) along a route. It need not obey the dynamics,
   but a Kalman filter run along it estimates the route's cost. See `sketches`, `speed_profile` and,
   for moving obstacles, `timing`.
3. A *guess* is the rollout of controls that follow a sketch, with its covariances. See `ilqr`.

`first.first_guesses` puts the stages together. Its constants are in `scenario.search.guesses`.
"""

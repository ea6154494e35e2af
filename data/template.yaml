# A scenario for tlqg. Run it with `tlqg run FILE`; docs/scenarios.md lists every key.

dt: 0.5        # length of a step
horizon: 30    # number of steps

parameters:    # numbers that any formula may use
  slip: 0.03
# design:      # parameters, or dt, that the planner chooses with the path: [low, high]
#   dt: [0.2, 1]

# Or take a bundled one, as in `robot: {model: car}`. `tlqg examples` lists them.
robot:
  states: [x, y, theta]  # the first two are the position, unless `position` names others
  controls: [v, w]
  noises: [nv, nw]       # independent and standard normal; scale them in the formulas
  angles: [theta]        # states that wrap; the first is the heading
  let:                   # named parts, in order
    speed: v + slip*nv
  next:                  # each state, one step later; or `rates`, for its derivative in time
    x: x + dt*speed*cos(theta)
    y: y + dt*speed*sin(theta)
    theta: theta + dt*(w + 0.03*nw)
  body:                  # balls that cover the robot: [forward, left] of its position
  - {at: [0, 0], radius: 0.2}
  # footprint: [[0.3, 0.2], [0.3, -0.2], [-0.3, -0.2], [-0.3, 0.2]]  # a polygon, in place of body

sensors:
- landmarks: [[2, 2.5], [5.5, 0.5]]  # or the path of a CSV file or tag layout; each sets lx and ly
  noises: [nr, nb]
  angles: [bearing]                  # readings that wrap
  let:
    d: sqrt((lx - x)**2 + (ly - y)**2 + 0.2**2)
  measure:                           # every reading needs noise
    range: d + (0.01 + 0.05*d)*nr
    bearing: atan2(ly - y, lx - x) - theta + (0.02 + 0.03*d + 0.04/((lx - x)**2 + (ly - y)**2))*nb
# - {model: position, noise: 0.5}    # a bundled sensor
# - {model: lidar, beams: 360, max_range: 4, noise: 0.02}  # sees the `obstacles`, or a `map`

start:
  mean: [0, 0, 0]
  std: [0.15, 0.15, 0.05]  # or `covariance`

goal:
  state: {x: 5, y: 0}      # some states by name, or all of them as a list
  radius: 0.2
  # within: {y: 0.1}       # states with a tolerance of their own, such as {theta: 10 deg}
  probability: 0.9         # that the true robot ends in it, even without replanning

# stops:                   # places to pass in order before the goal, each written like it
# - {state: {x: 2, y: 1}, radius: 0.3, probability: 0.9}

cost:                      # a weight is a number, a diagonal or a matrix
  uncertainty: 1000        # weighs the covariance
  control: 0.3
  # time: 1                # the price of a second, which a designed dt then saves

limits:
  controls: {v: [-1, 1], w: [-1.5, 1.5]}
  # states: {y: [-1, 4]}
  # control_norm: 2
  # control_rates: {w: 3}  # the most change in a second

# constraints:
#   sure_at_the_end: {require: std(x) <= 0.03, steps: [-1, -1]}
#   in_the_lane: {require: y <= 1.5, probability: 0.95}
# obstacles:
# - polygon: [[2.5, -0.5], [3.5, -0.5], [3.5, 0.8], [2.5, 0.8]]
# - circle: {center: [1, 1], radius: 0.3}
#   track: [[0, 0, 0], [10, 2, 0]]  # it moves: time, dx, dy
# map: floor.yaml  # of a ROS map_server
# collision_risk: 0.05
# clearance: 0.05  # the least gap to any obstacle
# formulation: simultaneous
# solver: {name: ipopt, options: {time_limit: 60}}
# execution: {goal_probability: 0.95}

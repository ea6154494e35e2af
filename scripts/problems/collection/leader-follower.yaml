# Cooperative localisation. Robot 1 has position fixes, and robot 2 only its range to robot 1. One
# range fixes one direction, so the faster robot 1 has to show itself from several.
dt: 1
horizon: 25
robot:
  states: [x1, y1, heading1, x2, y2, heading2]
  controls: [speed1, turn1, speed2, turn2]
  noises: [w1, w2, w3, w4]
  angles: [heading1, heading2]
  let:
    step1: dt*(speed1 + 0.03*w1)
    step2: dt*(speed2 + 0.05*w3)
  next:
    x1: x1 + step1*cos(heading1)
    y1: y1 + step1*sin(heading1)
    heading1: heading1 + dt*(turn1 + 0.02*w2)
    x2: x2 + step2*cos(heading2)
    y2: y2 + step2*sin(heading2)
    heading2: heading2 + dt*(turn2 + 0.04*w4)
sensors:
- noises: [e1, e2, e3]
  measure:
    fix_x: x1 + 0.05*e1
    fix_y: y1 + 0.05*e2
    range: sqrt((x1 - x2)**2 + (y1 - y2)**2 + 0.25) + 0.05*e3
start: {mean: [0, 2, 0, 0, 0, 0], std: [0.05, 0.05, 0.05, 0.4, 0.4, 0.1]}
goal: {state: {x1: 12, y1: 2, x2: 12, y2: 0}, radius: 0.3}
cost: {uncertainty: [0, 0, 0, 50, 50, 0], control: 1}
limits:
  controls: {speed1: [0, 1.2], turn1: [-0.8, 0.8], speed2: [0, 0.7], turn2: [-0.5, 0.5]}

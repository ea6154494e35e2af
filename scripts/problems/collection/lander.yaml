# Powered descent to the Moon, by an altimeter and the range to a beacon beyond the site. In SI
# units, so that its figures run from thousands of newtons to a weight of 2e-7.
dt: 4
horizon: 25
robot:
  states: [x, height, vx, climb, mass]
  controls: [thrust_x, thrust_up]
  noises: [w1, w2]
  rates:
    x: vx
    height: climb
    vx: thrust_x/mass + 0.02*w1
    climb: thrust_up/mass - 1.62 + 0.02*w2
    mass: -sqrt(thrust_x**2 + thrust_up**2 + 100)/3000
sensors:
- noises: [e1, e2]
  measure:
    altimeter: height + (0.5 + 0.01*height)*e1
    range: sqrt((x - 300)**2 + height**2 + 25) + 2*e2
start: {mean: [-2500, 1800, 45, -25, 1200], std: [120, 40, 1.5, 1, 5]}
goal: {state: {x: 0, height: 10, vx: 0, climb: -1}, radius: 0}
cost: {uncertainty: [0.01, 0.01, 1, 1, 0], control: 0.0000002}
limits:
  controls: {thrust_x: [-3000, 3000], thrust_up: [500, 5000]}
  states: {height: [5, 5000]}

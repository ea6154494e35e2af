# A gantry crane carries a load 5 m, and learns the rope's length from the period of the swing. So it
# wants a swing on the way, and none at the end.
dt: 0.25
horizon: 32
robot:
  states: [cart, speed, swing, rate, rope]
  controls: [push]
  noises: [w1, w2]
  rates:
    cart: speed
    speed: push + 0.02*w1
    swing: rate
    rate: -(9.81*sin(swing) + push*cos(swing))/rope + 0.01*w2
    rope: 0
  position: []
sensors:
- {noises: [e1, e2], measure: {encoder: cart + 0.01*e1, camera: swing + 0.02*e2}}
start: {mean: [0, 0, 0, 0, 3], std: [0.01, 0.01, 0.01, 0.01, 0.6]}
goal: {state: {cart: 5, speed: 0, swing: 0, rate: 0}, radius: 0.03}
cost: {uncertainty: [0, 0, 0, 0, 20], control: 0.5}
limits: {controls: {push: [-1.5, 1.5]}}

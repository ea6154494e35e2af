# boat.yaml
dt: 1
horizon: 20
parameters: {current: 0.1}
robot:
  states: [x, y, psi, speed]
  controls: [thrust, rudder]
  noises: [gust, swell]
  angles: [psi]
  let:
    drag: 0.3*speed
  next:
    x: x + dt*speed*cos(psi)
    y: y + dt*(speed*sin(psi) + current + 0.03*swell)
    psi: psi + dt*speed*rudder + 0.02*gust
    speed: speed + dt*(thrust - drag) + 0.02*gust
sensors:
- landmarks: [[4, 4], [10, -1]]
  noises: [n]
  let:
    d: sqrt((lx - x)**2 + (ly - y)**2 + 1)
  measure:
    range: d + 0.01*d**2*n
- noises: [n]
  angles: [compass]
  measure: {compass: psi + 0.1*n}
start: {mean: [0, 0, 0, 0.5], std: [0.3, 0.3, 0.05, 0.05]}
goal: {state: {x: 10, y: 1}, radius: 0.5}
cost: {uncertainty: {x: 50, y: 50, psi: 5, speed: 5}, control: 1}
limits: {controls: {thrust: [-0.3, 0.4], rudder: [-0.7, 0.7]}}

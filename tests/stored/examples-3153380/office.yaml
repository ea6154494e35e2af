# A unicycle with a camera crosses a ROS map, past markers listed in a CSV file.
dt: 0.5
horizon: 40
robot: {model: unicycle, body: [{radius: 0.18}]}
sensors:
- {model: range-bearing, landmarks: ../maps/office-markers.csv, max_range: 4, field_of_view: 2.6}
map: ../maps/office.yaml
start: {mean: [1, 1, 0], std: 0.04}
goal: {state: {x: 7, y: 4}, radius: 0.2}
cost: {uncertainty: 1000, control: 0.3}
limits: {controls: {v: [-0.2, 1], w: [-1.5, 1.5]}}

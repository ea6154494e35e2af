# Ecology: the fishing effort that best reveals a predator's appetite and death rate from surveys of
# its prey. The stocks cycle as in Lotka and Volterra's model, and must end near their balance.
dt: 0.4
horizon: 30
robot:
  states: [prey, hunters, appetite, death]
  controls: [effort]
  noises: [w1, w2]
  rates:
    prey: prey*(1 - appetite*hunters - 0.4*effort) + 0.01*w1
    hunters: hunters*(appetite*prey - death - 0.2*effort) + 0.01*w2
    appetite: 0
    death: 0
  position: []
sensors:
- {noises: [e], measure: {survey: prey + 0.1*e}}
start: {mean: [0.6, 0.8, 1, 1], std: [0.1, 0.2, 0.2, 0.2]}
goal: {state: {prey: 1, hunters: 1}, radius: 0.25}
cost: {uncertainty: [0, 0, 100, 100], control: 0.3}
limits: {controls: {effort: [0, 1]}}

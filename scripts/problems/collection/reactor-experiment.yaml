# Chemical kinetics: the feed and heat that best reveal the two rate constants of a chain of
# reactions, in which only the intermediate is measured. Heat favours the second.
dt: 0.5
horizon: 24
robot:
  states: [reactant, intermediate, k1, k2]
  controls: [feed, heat]
  noises: [w1, w2]
  position: []
  let:
    formed: k1*exp(heat)*reactant
    consumed: k2*exp(1.5*heat)*intermediate
  rates:
    reactant: feed - formed + 0.003*w1
    intermediate: formed - consumed + 0.003*w2
    k1: 0
    k2: 0
sensors:
- {noises: [e], measure: {assay: intermediate + 0.02*e}}
start: {mean: [1, 0, 0.4, 0.15], std: [0.02, 0.005, 0.15, 0.08]}
goal: {state: {intermediate: 0.5}, radius: 0.05}
cost: {uncertainty: [0, 0, 100, 400], control: 0.5}
limits: {controls: {feed: [0, 0.5], heat: [-0.8, 0.8]}}

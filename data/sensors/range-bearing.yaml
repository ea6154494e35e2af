# The distance and direction of each landmark.
extends: [range, bearing]
noises: [nrange, nbearing]

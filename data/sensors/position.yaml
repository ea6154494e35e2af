# A position fix that is equally good everywhere.
parameters:
  noise: 0.1
noises: [mx, my]
measure:
  zx: x + noise*mx
  zy: y + noise*my

"""How many controls a placebo study needs, and how many placebos it fits."""

# One control is the placebo, and its fit needs a donor and a proxy.
FEWEST_CONTROLS = 3

# Both caps are judgements of cost. The standard error of a scale that is estimated from n normal
# errors is 1 / sqrt(2 n) of it: 10% at 50 and 11% at 40, and halving that takes 200.
MOST_PLACEBOS = 50  # where each is one small fit: named donors, SDID
MOST_COSTLY_PLACEBOS = 40  # where each uses every control, or is a whole refit with its interval

# Of a control's pre periods, for it to take part. A judgement, checked with benchmarks/holes.py.
MOST_EMPTY_SHARE = 0.25

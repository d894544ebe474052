"""`batched`: run one function on many problems, in bounded memory and on every core or device.

`batched` checks the call and describes it as a `job`. `chunks` runs that job a chunk at a time, in
the `sizes` that suit the device. `transport` carries each chunk there and its results back, and on
a CPU `threads` gives each core a chunk of its own. `guesses` leaves the cuts out until one is
needed.
"""

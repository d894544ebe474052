"""How a solve is made to run fast under XLA. Nothing here is about optimization.

- `platforms`: a call that gets its own code and precision on each kind of device.
- `schedule`: how a batch of solves is laid out on a CPU and on an accelerator.
- `kernel` and `stand_ins`: compiling a whole solve into one CPU kernel.
- `stretches`: compiling a solve as a few such kernels, with library calls between them.
- `hoisting` and `packing`: loops that do their invariant work once, and hold few arrays.
- `xla`, `bits` and `linalg`: replacements for operations that XLA compiles badly.
"""

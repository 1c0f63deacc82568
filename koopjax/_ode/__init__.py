"""The integrator: adaptive steps, explicit or implicit, for many states side by side.

Begin with `job.py`, which defines the inputs, the results and the letters used in shapes. Then
`batch.py` splits the states into sets of lanes, `lanes.py` takes one set through the segments of
time, and `stepping.py` makes one step.
"""

"""Planning a polynomial on the host: its nodes, their values, the projection and its check.

- `planner.py` makes one polynomial, and is the place to start.
- `request.py` and `galerkin.py` give the values at its nodes, by the integrator or by the Koopman
  matrix. `courses.py` adds what a cloud that meets switches needs.
- `covering.py` plans a flow map: one polynomial, or else a chain from `chaining.py`. `checking.py`
  and `probing.py` check it, and `transition.py` plans its derivatives.
- `dense.py`, `pieces.py` and `breaks.py` plan a map that serves every time.

Budgets are in *counted seconds*. They are estimated from counts of operations and never read from a
clock, so that a plan is repeatable.

In the shapes, `D` is the length of a point, and `d` is the number of a domain's axes that are not
*flat*, that is, too thin to fit along. *Unit coordinates* `z` span `[-1, 1]` on those `d` axes.
"""

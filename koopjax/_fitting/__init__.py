"""Parameter identification: estimating a model's parameters and initial states from data.

`fit.py` is the entry. The folders are its steps, in the order `posing`, `simulating`, `costs`,
`searching` and `reporting`. They all use these terms:

- A *run* is one measured trajectory, and a *channel* is one measured quantity. The *record* is the
  whole length of the data in time.
- The *unknowns* are the numbers that are estimated. A *point* is an array `(R, D)` that gives each
  a value, as `posing/unknowns.py` describes. (In the solver, that word means a state with its
  parameters.) The same array *in the user's units* holds no logarithms.
- A *search* goes from one first guess to an optimum, by several *descents*. A *gain* is a fall in
  the cost. The name `here` is used for the `Evaluation` of the cost at the current point.
- The *size* of an unknown is the change in it that counts as one unit of a step of the search.
- *Per-run* parameters differ between runs. They may be known (the user's `varying`) or estimated
  (the user's `per_run`).
- A system's *numbers* are the arrays that hold its parameters.
- The *spread* of the data is how much each channel varies. Residuals and errors are judged against
  it.
- The *horizon* is the time, after each run's start, up to which the data are fitted.

Shapes are written with these letters:

- `N` runs have `T` samples of `k` channels each, and a state has `m` components.
- A run has `v` per-run parameters.
- A point has `R` rows, which is `N` or 1, and `D` columns. The first `p` columns are shared by all
  the runs, and the other `q` are not.
- A row of a point has `S` residuals, and `J` *kinks*, which are absolute values in the cost (see
  `posing/kinks.py`).
- One run's parameters have `E` entries, whether they are estimated or not.
"""

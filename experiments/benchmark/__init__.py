"""koopjax against diffrax, heyoka and SciPy: `python -m experiments.benchmark`."""

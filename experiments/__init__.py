"""Scripts that measure koopjax. Run each as `python -m experiments.NAME`."""

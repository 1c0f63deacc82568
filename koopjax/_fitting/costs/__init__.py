"""From the model's values to a cost, with its gradient and its Gauss-Newton Hessian."""

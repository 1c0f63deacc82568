"""From a starting state to its attractor, and the linear motion about it. On the host."""

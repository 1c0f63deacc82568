"""What is to be solved: the captured field, its parameters, inputs and jumps, and the times."""

"""`solve` and `flow_map`: choosing a method, checking its result, and refusing."""

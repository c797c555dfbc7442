"""From a table's observations to a plan, and from the plan to a fitted model."""

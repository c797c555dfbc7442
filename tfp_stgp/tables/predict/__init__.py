"""What a fitted table model says of other rows: marginals, draws, totals, maps and updates."""

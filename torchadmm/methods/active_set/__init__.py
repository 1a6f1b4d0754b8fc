"""An exact method that adds and drops one atom at a time."""

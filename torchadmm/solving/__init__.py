"""Plans the route of a solve, and runs it. No other room knows both back ends."""

"""The coding problem: its operators, its objective and its iterate. Nothing here solves it."""
